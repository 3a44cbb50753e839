// Writes api-report.txt, which test/api.slow.test.ts compares with the source.
import { writeFileSync } from "node:fs"
import { readPublicApi } from "./public-api.mjs"

writeFileSync("api-report.txt", readPublicApi().report)

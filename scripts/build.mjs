// Compiles src/ into an empty dist/, and adds what CommonJS needs.
import { execSync } from "node:child_process"
import { rmSync } from "node:fs"
import { buildCommonJs } from "./commonjs.mjs"

rmSync("dist", { recursive: true, force: true })
execSync("npx tsc -p tsconfig.build.json", { stdio: ["ignore", 2, 2] })
await buildCommonJs()

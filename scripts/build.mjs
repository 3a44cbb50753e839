// Compiles src/ into an empty dist/.
import { execSync } from "node:child_process"
import { rmSync } from "node:fs"

rmSync("dist", { recursive: true, force: true })
execSync("npx tsc -p tsconfig.build.json", { stdio: ["ignore", 2, 2] })

// Lets each command work alone in a fresh clone. With --redis, it also sees to redis-server.
import { execSync, spawnSync } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"))
const has = (command) => spawnSync(command, ["--version"]).status === 0

const locked = readJson("package-lock.json").packages
const isInstalled = (name) => {
  const folder = `node_modules/${name}`
  return existsSync(`${folder}/package.json`) && readJson(`${folder}/package.json`).version === locked[folder]?.version
}

if (!Object.keys(readJson("package.json").devDependencies).every(isInstalled)) {
  console.log("Installing the development dependencies…")
  execSync("npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error", { stdio: "inherit" })
}

if (process.argv.includes("--redis") && !has("redis-server") && process.getuid?.() === 0 && has("apt-get")) {
  console.log("Installing redis-server…")
  // If this fails, the Redis suites say how to get it.
  spawnSync("sh", ["-c", "apt-get update -qq && apt-get install -y -qq redis-server"], {
    stdio: "inherit",
    env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" }
  })
}

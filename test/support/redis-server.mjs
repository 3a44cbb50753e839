// A real redis-server on a free loopback port, for tests and benchmarks. Plain JavaScript, so that Node alone runs it.
import { spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

const HOW_TO_GET =
  "redis-server is not on the PATH. Get it with `apt-get install redis-server` or `brew install redis`."

/** Whether suites that need Redis can run. With CI set, a missing server is a failure and not a skip. */
export const hasRedis = () => {
  if (spawnSync("redis-server", ["--version"]).status === 0) return true
  if (process.env.CI) throw new Error(HOW_TO_GET)
  console.warn(`Skipping what needs Redis: ${HOW_TO_GET}`)
  return false
}

export const freePort = async () => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

const launch = (args) =>
  new Promise((resolve, reject) => {
    const child = spawn("redis-server", args, { stdio: ["ignore", "pipe", "inherit"] })
    const killChild = () => child.kill("SIGKILL")
    let log = ""
    process.once("exit", killChild)
    child.stdout.on("data", (chunk) => {
      log += chunk
      if (/Ready to accept connections|\+monitor master/.test(log)) resolve(child)
    })
    child.once("error", reject).once("exit", () => {
      process.off("exit", killChild)
      reject(new Error(`redis-server ended before it was ready:\n${log}`))
    })
  })

const start = async (argumentsFor) => {
  const folder = mkdtempSync(join(tmpdir(), "batchloader-redis-"))
  let port
  let child
  // Another process may take the port between the probe and the launch.
  for (let tries = 3; child === undefined; tries--) {
    port = await freePort()
    child = await launch(argumentsFor(port, folder)).catch((error) => (tries > 1 ? undefined : Promise.reject(error)))
  }
  const kill = async () => {
    if (child.exitCode !== null || child.signalCode !== null) return
    child.kill("SIGKILL")
    await once(child, "exit")
  }
  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    kill,
    freeze: () => child.kill("SIGSTOP"),
    thaw: () => child.kill("SIGCONT"),
    restart: async () => {
      await kill()
      child = await launch(argumentsFor(port, folder))
    },
    stop: async () => {
      await kill()
      rmSync(folder, { recursive: true, force: true })
    }
  }
}

const placeOf = (port, folder) => ["--bind", "127.0.0.1", "--port", String(port), "--dir", folder]

/** Starts a server with extra arguments. `restart` keeps its port and its files. */
export const startRedis = (args = []) => start((port, folder) => [...placeOf(port, folder), "--save", "", ...args])

/** Starts a Sentinel with these lines in its configuration. */
export const startSentinel = (lines) =>
  start((port, folder) => {
    const file = join(folder, "sentinel.conf")
    writeFileSync(file, lines.join("\n"))
    return [file, "--sentinel", ...placeOf(port, folder)]
  })

// A real redis-server on a free loopback port, for tests and benchmarks. Plain JavaScript, so that Node alone runs it.
import { spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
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

const launch = (port, folder, args) =>
  new Promise((resolve, reject) => {
    const common = ["--bind", "127.0.0.1", "--port", String(port), "--dir", folder, "--save", ""]
    const child = spawn("redis-server", [...common, ...args], { stdio: ["ignore", "pipe", "inherit"] })
    const killChild = () => child.kill("SIGKILL")
    let log = ""
    process.once("exit", killChild)
    child.stdout.on("data", (chunk) => {
      log += chunk
      if (log.includes("Ready to accept connections")) resolve(child)
    })
    child.once("error", reject).once("exit", () => {
      process.off("exit", killChild)
      reject(new Error(`redis-server ended before it was ready:\n${log}`))
    })
  })

/** Starts a server with extra arguments. `restart` keeps its port and its files. */
export const startRedis = async (args = []) => {
  const folder = mkdtempSync(join(tmpdir(), "batchloader-redis-"))
  let port
  let child
  // Another process may take the port between the probe and the launch.
  for (let tries = 3; child === undefined; tries--) {
    port = await freePort()
    child = await launch(port, folder, args).catch((error) => (tries > 1 ? undefined : Promise.reject(error)))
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
      child = await launch(port, folder, args)
    },
    stop: async () => {
      await kill()
      rmSync(folder, { recursive: true, force: true })
    }
  }
}

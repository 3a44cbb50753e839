// Real processes that share a limiter. Plain JavaScript, so that the benchmark runs them on the build.
import { fork } from "node:child_process"
import { once } from "node:events"
import { fileURLToPath } from "node:url"

export const MEMBER = fileURLToPath(new URL("member.mjs", import.meta.url))

/** Starts member.mjs, which describes the settings, and resolves once it is connected. */
export const startMember = async (settings, program = MEMBER) => {
  const child = fork(program, [JSON.stringify(settings)], { execArgv: [] })
  const killChild = () => child.kill("SIGKILL")
  process.once("exit", killChild)
  const exited = once(child, "exit").finally(() => process.off("exit", killChild))
  const logs = []
  const answer = () =>
    new Promise((resolve, reject) => {
      const hear = (message) => "answer" in message && (child.off("message", hear), resolve(message.answer))
      child.on("message", hear)
      void exited.then(([code]) => reject(new Error(`${settings.member} ended with code ${code}`)))
    })
  child.on("message", ({ log }) => log && logs.push(log))
  await answer()
  return {
    name: settings.member,
    logs,
    /** One order at a time. */
    order: (order, ...args) => (child.send({ order, args }), answer()),
    /** Gives its exit code. */
    exited: exited.then(([code]) => code),
    freeze: () => child.kill("SIGSTOP"),
    thaw: () => child.kill("SIGCONT"),
    kill: () => (killChild(), exited)
  }
}

// Runs the sides of a workload against each other.
import { fork } from "node:child_process"
import { once } from "node:events"

const launch = async (name, label, size, redisUrl, nodeFlags) => {
  const execArgv = ["--expose-gc", "--max-old-space-size=8192", ...nodeFlags]
  const child = fork(new URL("./side.mjs", import.meta.url), [name, label, size, redisUrl ?? ""], { execArgv })
  const exited = once(child, "exit")
  const reply = async () => {
    const failure = exited.then(() => Promise.reject(new Error(`${name}: the side "${label}" failed`)))
    const [message] = await Promise.race([once(child, "message"), failure])
    return message
  }
  await reply()
  return {
    label,
    round: () => (child.send("round"), reply()),
    close: () => (child.send("close"), exited)
  }
}

/** The median, and the first and third quartiles. */
export const summary = (samples) => {
  const sorted = samples.toSorted((a, b) => a - b)
  const at = (share) => {
    const position = (sorted.length - 1) * share
    return (sorted[Math.floor(position)] + sorted[Math.ceil(position)]) / 2
  }
  return { median: at(0.5), low: at(0.25), high: at(0.75) }
}

/** The sides take turns, round by round and in an order that flips, so that a change in the machine's load hits all alike. */
export const measure = async ({ name, labels, size, redisUrl, launches, warmUps, rounds, nodeFlags = [] }) => {
  const samples = Object.fromEntries(labels.map((label) => [label, []]))
  for (let launched = 0; launched < launches; launched++) {
    const sides = await Promise.all(labels.map((label) => launch(name, label, size, redisUrl, nodeFlags)))
    for (let round = -warmUps; round < rounds; round++) {
      for (const side of sides.reverse()) {
        const sample = await side.round()
        if (round >= 0) samples[side.label].push(sample)
      }
    }
    await Promise.all(sides.map((side) => side.close()))
  }
  return Object.fromEntries(labels.map((label) => [label, summary(samples[label])]))
}

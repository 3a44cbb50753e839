// Runs the sides of a workload against each other.
import { launch } from "./support/child.mjs"

const SIDE = new URL("./side.mjs", import.meta.url)

/** The median, the first and third quartiles, and the 99th percentile. */
export const summary = (samples) => {
  const sorted = samples.toSorted((a, b) => a - b)
  const at = (share) => {
    const position = (sorted.length - 1) * share
    const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]]
    return below + (above - below) * (position % 1)
  }
  return { median: at(0.5), low: at(0.25), high: at(0.75), p99: at(0.99), count: sorted.length }
}

export const profilerOf = ({ profile }) => (profile ? [`--${profile}-prof`] : [])

/** The sides take turns, round by round and in an order that flips, so that a change in the machine's load hits all alike. */
export const measure = async ({ name, labels, size, url = "", launches, warmUps, rounds }, flags) => {
  const nodeFlags = ["--expose-gc", "--max-old-space-size=8192", ...profilerOf(flags)]
  const clock = flags["cpu-time"] ? "cpu" : "wall"
  const start = async (label) => ({ label, ...(await launch(SIDE, [name, label, size, url, clock], nodeFlags)) })
  const samples = Object.fromEntries(labels.map((label) => [label, []]))
  for (let launched = 0; launched < launches; launched++) {
    const sides = await Promise.all(labels.map(start))
    for (let round = -warmUps; round < rounds; round++) {
      for (const side of sides.reverse()) {
        const sample = await side.ask()
        if (round >= 0) samples[side.label].push(sample)
      }
    }
    await Promise.all(sides.map((side) => side.close()))
  }
  return Object.fromEntries(labels.map((label) => [label, summary(samples[label])]))
}

/** Counts the work that the library does, with V8's block counters. Import it before the library. */
import { Session } from "node:inspector"

const session = new Session()
session.connect()
session.post("Profiler.enable")
session.post("Profiler.startPreciseCoverage", { callCount: true, detailed: true })

const SOURCE = new URL("../../src/", import.meta.url).pathname

/** The blocks of the library that have run since the last call. A session in the same thread answers at once. */
const takeBlocks = (): number => {
  let blocks = 0
  session.post("Profiler.takePreciseCoverage", (_, { result }) => {
    for (const { functions } of result.filter(({ url }) => url.includes(SOURCE))) {
      for (const { ranges } of functions) for (const { count } of ranges) blocks += count
    }
  })
  return blocks
}

/** These walk or move a whole array without running a block. */
const WALKS = ["indexOf", "lastIndexOf", "includes", "shift", "unshift", "splice", "slice", "concat"]

/** The blocks that `work` runs in the library, and the array elements that anybody walks meanwhile. */
export const countSteps = (work: () => void): number => {
  let elements = 0
  const originals = WALKS.map((name) => [name, Array.prototype[name]])
  for (const [name, original] of originals) {
    Array.prototype[name] = function (...args) {
      if (!isClockTable(this)) elements += this.length
      return original.apply(this, args)
    }
  }
  takeBlocks()
  try {
    work()
  } finally {
    for (const [name, original] of originals) Array.prototype[name] = original
  }
  return takeBlocks() + elements
}

/** The test clock keeps its timers in one array, which a real clock does not. */
const isClockTable = (array) => array[0]?.latch !== undefined

export const stopCounting = () => session.disconnect()

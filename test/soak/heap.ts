import { setImmediate } from "node:timers/promises"
import { getHeapCodeStatistics, getHeapStatistics } from "node:v8"

// Node parses a source map when a stack first passes through its file, and keeps it, which would look like a leak.
process.setSourceMapsEnabled(false)

/** The bytes that this process holds after a collection, compiled code aside. */
export const liveBytes = async (): Promise<number> => {
  for (let round = 0; round < 3; round++) {
    await setImmediate()
    globalThis.gc()
  }
  // What V8 keeps about optimised code lies among the ordinary objects, and grows for as long as functions get hot.
  return getHeapStatistics().used_heap_size - getHeapCodeStatistics().code_and_metadata_size
}

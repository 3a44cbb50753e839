import { setImmediate } from "node:timers/promises"
import { getHeapSpaceStatistics } from "node:v8"

// Node parses a source map when a stack first passes through its file, and keeps it, which would look like a leak.
process.setSourceMapsEnabled(false)

/** The bytes that this process holds after a collection, compiled code aside. */
export const liveBytes = async (): Promise<number> => {
  for (let round = 0; round < 3; round++) {
    await setImmediate()
    globalThis.gc()
  }
  const spaces = getHeapSpaceStatistics().filter((space) => !space.space_name.startsWith("code"))
  return spaces.reduce((sum, space) => sum + space.space_used_size, 0)
}

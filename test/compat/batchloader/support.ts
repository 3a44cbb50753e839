import { afterEach, beforeEach, expect, vi } from "vitest"
import { gate } from "../../support/promise.ts"

/** Gives each test of a file fake timers, and checks that it leaves none set. */
export const useFakeTime = () => {
  beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] }))
  afterEach(async () => {
    await advance(0)
    const left = vi.getTimerCount()
    vi.useRealTimers()
    vi.restoreAllMocks()
    expect(left, "timers left at rest").toBe(0)
  })
}

export const advance = (millis: number) => vi.advanceTimersByTimeAsync(millis)

/** A function whose every call is recorded, and waits until the test opens or fails it. */
export const held = () => {
  const calls = []
  const fn = (input, signal) => {
    const { fail, open, opened } = gate<unknown>()
    calls.push({ input, signal, open, fail })
    return opened
  }
  return { fn, calls, inputs: () => calls.map(({ input }) => input) }
}

/** Shows how a promise stands: `{}`, `{ value }` or `{ error }`. */
export const watch = (promise) => {
  const seen: { value?: unknown; error?: unknown } = {}
  promise.then(
    (value) => (seen.value = value),
    (error) => (seen.error = error)
  )
  return seen
}

/** Metrics hooks that note their calls. They need their `this`, as the methods of a class do. */
export const recorder = (...names: Array<string>) => ({
  heard: [],
  ...Object.fromEntries(
    names.map((name) => [
      name,
      function (...args) {
        this.heard.push([name, ...args])
      }
    ])
  )
})

export const BATCH_HOOKS = ["runBatch", "resolveBatch", "rejectBatch", "parallelBatches", "waitingBatches"]

export const double = (numbers) => numbers.map((number) => number * 2)

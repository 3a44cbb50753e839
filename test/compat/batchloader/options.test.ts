import * as compat from "effect-batchloader/batchloader"
import { expect, it } from "vitest"

const { AbortError, LoaderError, RejectedAbortError, SilentAbortError, TimeoutError } = compat
const fn = (queries) => queries
const BAD_LIMITS = [0, -1, NaN, Infinity, "5"]
const BAD = {
  timeoutMs: BAD_LIMITS,
  maxWaitingTimeMs: BAD_LIMITS,
  maxBatchSize: [...BAD_LIMITS, 1.5],
  concurrencyLimit: [0, -1, 1.5, NaN],
  batchTimeMs: [-1, NaN, Infinity],
  runMs: [-1, NaN, Infinity],
  getKey: ["id"],
  runner: [{}],
  initialDataFactory: [[]],
  cache: [{ get() {} }],
  metrics: [1],
  unrefTimeouts: ["yes"],
  callRejectedTask: ["yes"]
}
const batching = { maxBatchSize: 1, batchTimeMs: 0, timeoutMs: 1 }
const limits = { concurrencyLimit: Infinity, maxWaitingTimeMs: 1 }
const timing = { initialDataFactory: fn, runner: fn, runMs: 0, timeoutMs: 1 }

const classes = [
  [compat.BatchLoader, [fn], {}, [...Object.keys({ ...batching, ...limits }), "getKey", "cache", "metrics"]],
  [compat.BatchAggregator, [fn], batching, Object.keys(limits)],
  [compat.Deduplicator, [fn], { getKey: fn, timeoutMs: 1 }, []],
  [compat.UnlimitedTimekeeper, [], timing, ["callRejectedTask"]],
  [compat.LimitedTimekeeper, [], { ...timing, ...limits }, ["callRejectedTask"]]
]

it.each(classes.map((row) => [row[0].name, ...row]))(
  "%s names a bad or missing option in a RangeError, and ignores an unknown one",
  (_, Class, before, required, optional) => {
    const make = (changes) => () => new Class(...before, Object.assign({ concurrencyLimit: 1 }, required, changes))
    for (const option of [...Object.keys(required), ...optional, "unrefTimeouts"]) {
      const isRequired = option in required
      for (const value of isRequired ? [...BAD[option], undefined] : BAD[option]) {
        expect(make({ [option]: value })).toThrow(RangeError)
        expect(make({ [option]: value })).toThrow(`${option} takes`)
      }
      if (!isRequired) expect(make({ [option]: undefined })).not.toThrow()
    }
    expect(make({ unknown: 1 })).not.toThrow()
    expect(() => new Class(...before, null)).toThrow(RangeError)
    expect(() => new Class("no function", required)).toThrow(RangeError)
  }
)

it("the errors form one family, and each has its name", () => {
  for (const [error, name, parent] of [
    [new LoaderError("why"), "LoaderError", Error],
    [new TimeoutError(5), "TimeoutError", LoaderError],
    [new AbortError("work"), "AbortError", LoaderError],
    [new SilentAbortError("work"), "SilentAbortError", AbortError],
    [new RejectedAbortError("work"), "RejectedAbortError", AbortError]
  ]) {
    expect([error.name, Object.getPrototypeOf(error.constructor)]).toEqual([name, parent])
  }
})

it("a subclass of an error has its own name", () => {
  class Missing extends LoaderError {}
  class Slow extends TimeoutError {}
  class Named extends AbortError {
    name = "Chosen"
  }
  expect([new Missing("why"), new Slow(5), new Named("work")].map(({ name }) => name)).toEqual([
    "Missing",
    "Slow",
    "Chosen"
  ])
})

it.each([
  { cache: false },
  { metrics: false },
  { maxWaitingTimeMs: 0 },
  { maxWaitingTimeMs: Infinity },
  { maxWaitingTimeMs: 0, concurrencyLimit: Infinity }
])("a loader and an aggregator work with %o", async (options) => {
  const all = { ...batching, timeoutMs: 60_000, ...options }
  for (const loader of [new compat.BatchLoader(fn, all), new compat.BatchAggregator(fn, all, options.metrics)]) {
    expect(await Promise.all([loader.load(1), loader.load(2)])).toEqual([1, 2])
  }
})

it("a timekeeper works with false for its metrics", async () => {
  const keeper = new compat.UnlimitedTimekeeper({ ...timing, timeoutMs: 60_000 }, false)
  const task = keeper.current()
  await keeper.wait(task)
  expect(task.status).toBe("resolved")
})

it("a cache with only get and set serves loads, and only the calls that need more fail", async () => {
  const entries = new Map()
  const cache = { get: async (key) => entries.get(key), set: async (key, value) => void entries.set(key, value) }
  const batches = []
  const loader = new compat.BatchLoader((ids) => (batches.push(ids), ids), { cache, batchTimeMs: 0 })
  expect(await loader.load(1)).toBe(1)
  await expect(loader.resetCache(1)).rejects.toThrow("the cache has no delete method")
  await expect(loader.flush()).rejects.toThrow("the cache has no clear method")
  expect([await loader.load(1), batches]).toEqual([1, [[1]]])
})

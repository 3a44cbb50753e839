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
    const make = (changes) => () => new Class(...before, Object.assign({}, required, changes))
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

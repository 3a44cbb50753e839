import { BatchAggregator, LoaderError, SilentAbortError, TimeoutError } from "effect-batchloader/batchloader"
import { createBatcher } from "effect-batchloader/promise"
import { describe, expect, it, vi } from "vitest"
import { advance, BATCH_HOOKS, double, held, recorder, useFakeTime, watch } from "./support.ts"

useFakeTime()

const options = { maxBatchSize: 3, batchTimeMs: 10, timeoutMs: 1000 }
const oneByOne = { ...options, maxBatchSize: 1, concurrencyLimit: 1 }
const loadAll = (aggregator, queries) => queries.map((query) => watch(aggregator.load(query)))

it("sends a batch batchTimeMs after its first query, duplicates and all", async () => {
  const fn = vi.fn(double)
  const aggregator = new BatchAggregator(fn, options)
  const first = aggregator.load(1)
  await advance(9)
  const second = aggregator.load(1)
  expect(fn).not.toHaveBeenCalled()
  await advance(1)
  expect(fn.mock.calls).toEqual([[[1, 1], expect.any(AbortSignal)]])
  expect([await first, await second, fn.mock.calls[0][1].aborted]).toEqual([2, 2, false])
})

it("an exactly full batch leaves at once, and the rest wait for their time", async () => {
  const aggregator = new BatchAggregator(double, options)
  expect(await Promise.all([1, 2, 3].map((query) => aggregator.load(query)))).toEqual([2, 4, 6])
  const loads = loadAll(aggregator, [1, 2, 3, 4])
  await advance(0)
  expect(loads).toEqual([{ value: 2 }, { value: 4 }, { value: 6 }, {}])
  await advance(10)
  expect(loads[3]).toEqual({ value: 8 })
})

it("an Error in a slot is a value", async () => {
  const error = new Error("a value")
  expect(await new BatchAggregator(() => [error], oneByOne).load(1)).toBe(error)
})

it.each([[[1, 2]], [[]], ["a"], [undefined]])("the answer %j for one query is a LoaderError", async (answer) => {
  const error = await new BatchAggregator(async () => answer, oneByOne).load(1).catch((error) => error)
  expect(error.constructor).toBe(LoaderError)
  expect(error.message).toMatch(/^BatchAggregator: .* 1 items/)
})

it("what fn throws reaches every caller and the signal untouched, even a native BatchError", async () => {
  const native = await createBatcher({ run: () => [] })
    .submit(1)
    .catch((error) => error)
  for (const error of [new Error("down"), native, "text"]) {
    const fn = vi.fn(() => {
      throw error
    })
    const loads = loadAll(new BatchAggregator(fn, options), [1, 2, 3])
    await advance(0)
    for (const seen of [...loads.map((load) => load.error), fn.mock.calls[0][1].reason]) expect(seen).toBe(error)
  }
})

it("timeoutMs counts from the start of a batch, aborts its signal with the callers' error and frees its turn", async () => {
  const { calls, fn, inputs } = held()
  const [first, second] = loadAll(new BatchAggregator(fn, oneByOne), [1, 2])
  await advance(999)
  expect([first, inputs()]).toEqual([{}, [[1]]])
  await advance(1)
  expect(first.error).toBeInstanceOf(TimeoutError)
  expect(first.error.delay).toBe(1000)
  expect(calls[0].signal.reason).toBe(first.error)
  await advance(999)
  calls[1].open(["in time"])
  await advance(0)
  expect(second).toEqual({ value: "in time" })
})

it("a time limit beyond the range of one timer is kept", async () => {
  const [load] = loadAll(new BatchAggregator(held().fn, { ...oneByOne, timeoutMs: 2 ** 32 }), [1])
  await advance(2 ** 32 - 1)
  expect(load).toEqual({})
  await advance(1)
  expect(load.error).toBeInstanceOf(TimeoutError)
})

it("concurrencyLimit holds batches back in order, and one that waits keeps filling", async () => {
  const { calls, fn, inputs } = held()
  const aggregator = new BatchAggregator(fn, { ...options, concurrencyLimit: 2 })
  for (const query of [1, 2, 3, 4]) {
    watch(aggregator.load(query))
    await advance(10)
  }
  expect(inputs()).toEqual([[1], [2]])
  calls[1].open([0])
  await advance(0)
  expect(inputs()).toEqual([[1], [2], [3, 4]])
  aggregator.clear()
})

it("a query that waits for maxWaitingTimeMs fails, and is never sent", async () => {
  const { calls, fn, inputs } = held()
  const loads = loadAll(new BatchAggregator(fn, { ...oneByOne, maxWaitingTimeMs: 500 }), [1, 2])
  await advance(250)
  expect(loads).toEqual([{}, {}])
  await advance(250)
  expect(loads[1].error).toBeInstanceOf(TimeoutError)
  expect(loads[1].error.message).toContain("maxWaitingTimeMs")
  calls[0].open(["one"])
  await advance(0)
  expect([loads[0], inputs()]).toEqual([{ value: "one" }, [[1]]])
})

it("clear rejects what runs, waits and gathers, and the next load works", async () => {
  const { calls, fn, inputs } = held()
  const aggregator = new BatchAggregator(fn, { ...options, maxBatchSize: 2, concurrencyLimit: 1 })
  const loads = loadAll(aggregator, [1, 2, 3, 4, 5])
  await advance(0)
  aggregator.clear()
  expect(calls[0].signal.reason).toBeInstanceOf(SilentAbortError)
  const next = aggregator.load(6)
  await advance(10)
  for (const { error } of loads) expect(error).toBe(calls[0].signal.reason)
  calls[1].open(["six"])
  expect([await next, inputs()]).toEqual(["six", [[1, 2], [6]]])
})

describe("metrics", () => {
  it("follow each query and each batch", async () => {
    const { calls, fn } = held()
    const metrics = recorder("loadBatchItem", ...BATCH_HOOKS)
    const aggregator = new BatchAggregator(fn, { ...options, maxBatchSize: 2, concurrencyLimit: 2 }, metrics)
    const heard = () => metrics.heard.splice(0).map((call) => call.join(" "))
    loadAll(aggregator, [1, 2, 3, 4, 5, 6, 7])
    expect(heard()).toEqual(Array(7).fill("loadBatchItem"))
    await advance(0)
    expect(heard()).toEqual(["parallelBatches 1", "runBatch 2", "parallelBatches 2", "runBatch 2", "waitingBatches 1"])
    await advance(10)
    expect(heard()).toEqual(["waitingBatches 2"])
    calls[0].open([0, 0])
    await advance(0)
    expect(heard()).toEqual(["resolveBatch 2", "parallelBatches 2", "runBatch 2"])
    loadAll(aggregator, [8, 9, 10])
    await advance(0)
    expect(heard().slice(3)).toEqual(["waitingBatches 2"])
    calls[1].open(["too few"])
    await advance(0)
    expect(heard()).toEqual(["rejectBatch 2", "parallelBatches 2", "runBatch 2"])
    loadAll(aggregator, [11])
    aggregator.clear()
    expect(heard()).toEqual(["loadBatchItem", "rejectBatch 2", "rejectBatch 2", "rejectBatch 2", "rejectBatch 1"])
  })

  it("count a batch that waited too long, and one that ran too long, as rejected", async () => {
    const metrics = recorder("rejectBatch", "resolveBatch")
    const limits = { concurrencyLimit: 1, maxWaitingTimeMs: 500 }
    loadAll(new BatchAggregator(held().fn, { ...options, ...limits }, metrics), [1, 2, 3, 4])
    await advance(1000)
    expect(metrics.heard).toEqual([
      ["rejectBatch", 1],
      ["rejectBatch", 3]
    ])
  })

  it("that throw or reject are logged, and disturb nothing", async () => {
    const log = vi.spyOn(console, "error").mockImplementation(() => {})
    const metrics = {
      loadBatchItem() {
        throw new Error("thrown")
      },
      runBatch: () => Promise.reject(new Error("rejected"))
    }
    expect(await new BatchAggregator(double, oneByOne, metrics).load(1)).toBe(2)
    expect(log.mock.calls.map((call) => call.join(" "))).toEqual([
      expect.stringMatching(/a metrics hook failed.*thrown/s),
      expect.stringMatching(/a metrics hook failed.*rejected/s)
    ])
  })
})

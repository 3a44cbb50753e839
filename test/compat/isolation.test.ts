// Guarantees 10 and 11, in the drop-ins.
import { BatchAggregator, BatchLoader, Deduplicator, LimitedTimekeeper, MapCache } from "effect-batchloader/batchloader"
import DataLoader from "effect-batchloader/dataloader"
import { describe, expect, it } from "vitest"
import { asRequest, currentRequest, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const REQUESTS = ["a", "b", "c", "d"]
const TIMES = { batchTimeMs: 1, timeoutMs: 600_000 }

const each = (valueOf) => (keys) => Promise.all(keys.map(valueOf))
const loadOf = (loader) => (key) => loader.load(key)

/** Each gives the call of a service that runs one key at a time, where it can be told to. */
const DROP_INS = Object.entries({
  DataLoader: (valueOf) => loadOf(new DataLoader(each(valueOf), { maxBatchSize: 1 })),
  BatchLoader: (valueOf, limits) => loadOf(new BatchLoader(each(valueOf), { ...TIMES, ...limits, maxBatchSize: 1 })),
  "a cached BatchLoader": (valueOf, limits) =>
    loadOf(new BatchLoader(each(valueOf), { ...TIMES, ...limits, maxBatchSize: 1, cache: new MapCache() })),
  BatchAggregator: (valueOf, limits) =>
    loadOf(new BatchAggregator(each(valueOf), { ...TIMES, ...limits, maxBatchSize: 1 })),
  Deduplicator: (valueOf) => {
    const deduplicator = new Deduplicator(valueOf, { getKey: (key) => key, timeoutMs: 1000 })
    return (key) => deduplicator.call(key)
  }
})

const whoAsks = () => sleep(2).then(currentRequest)

describe.each(DROP_INS)("%s", (_, make) => {
  it("runs each batch in the context of its caller", async () => {
    const time = virtualTime()
    const call = asRequest("home", () => make(whoAsks, { concurrencyLimit: 1, maxWaitingTimeMs: 1000 }))
    expect(await time.finish(Promise.all(REQUESTS.map((name) => asRequest(name, () => call(name)))))).toEqual(REQUESTS)
  })

  it("answers a chain of 2,000 calls, and the next call", async () => {
    const time = virtualTime()
    const call = make(async (n) => (n === 0 ? 0 : 1 + (await call(n - 1))), {})
    expect([await time.finish(call(2000)), await time.finish(call(3))]).toEqual([2000, 3])
  })
})

it("LimitedTimekeeper runs each task in the context of its caller", async () => {
  const [time, seen] = [virtualTime(), []]
  const timekeeper = new LimitedTimekeeper({
    initialDataFactory: () => [],
    runMs: 1,
    timeoutMs: 1000,
    concurrencyLimit: 1,
    maxWaitingTimeMs: 1000,
    runner: async () => void seen.push(await whoAsks())
  })
  for (const name of REQUESTS) asRequest(name, () => (timekeeper.current(), timekeeper.run()))
  await time.advance(100)
  expect(seen).toEqual(REQUESTS)
})

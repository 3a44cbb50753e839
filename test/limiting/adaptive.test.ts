import { Effect, Metric } from "effect"
import { Limiter } from "effect-batchloader"
import { adaptive } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { range } from "../support/effect.ts"
import { ALL, BATCHING, onBothFaces } from "./faces.ts"

/** A service with a backlog, before workers that take `millis` for a call. Its fields may be changed meanwhile. */
const backlogged = (face, kind, options, setting = {}) => {
  const backend = { workers: 6, millis: 100, refuses: false, fails: () => false, ...setting }
  /** When each call that was taken on will end. */
  let ends = []
  const service = face.make(
    kind,
    { concurrency: adaptive(), maxSize: 1, maxWait: Infinity, ...options },
    (items, index) => {
      const now = face.now()
      ends = ends.filter((end) => end > now).toSorted((a, b) => b - a)
      if (backend.fails(index)) return { millis: 1, error: "down" }
      if (backend.refuses && ends.length >= backend.workers) return { millis: 1, error: "429" }
      const end =
        (ends[backend.workers - 1] ?? now) + backend.millis + (backend.perItem ?? 0) * items.length + (index % 7)
      ends.push(end)
      return { millis: end - now }
    }
  )
  let asked = 0
  const askMore = (count) => service.ask(...range(count).map(() => asked++))
  /** The limits that were seen, every 100 ms. `feed` asks for more each time. */
  const watch = async (seconds, feed = () => askMore(Math.max(0, 60 - service.stats().waiting))) => {
    const limits = []
    for (const _ of range(seconds * 10)) {
      feed()
      await face.advance(100)
      limits.push(service.stats().concurrency)
    }
    return limits
  }
  return { ...service, askMore, backend, watch }
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1]

/** Enough to keep the workers busy, and too few to double the latency. */
const expectNear = (limits, workers) => {
  expect(median(limits)).toBeGreaterThanOrEqual(workers)
  expect(Math.max(...limits)).toBeLessThan(2 * workers)
}

onBothFaces(ALL, (kind, begin) => {
  it("the limit follows the capacity up and down", async () => {
    const { backend, watch } = backlogged(begin(), kind, {})
    for (const workers of [6, 14, 3]) {
      backend.workers = workers
      await watch(4)
      expectNear(await watch(2), workers)
    }
  })

  it("the limit stays within its bounds", async () => {
    const { backend, watch } = backlogged(begin(), kind, { concurrency: adaptive({ min: 5, max: 7 }) }, { workers: 50 })
    expect(Math.max(...(await watch(1)))).toBe(7)
    backend.workers = 1
    const limits = await watch(5)
    expect([Math.min(...limits), Math.max(...limits)]).toEqual([5, 7])
  })

  it("the limit does not grow while it is not in use", async () => {
    const { askMore, watch } = backlogged(begin(), kind, {}, { workers: 50, millis: 50 })
    expect(new Set(await watch(6, () => askMore(3)))).toEqual(new Set([4]))
  })

  it("refusals bring the limit down to what the backend takes, and are then drawn rarely", async () => {
    const service = backlogged(begin(), kind, { retryAfter: () => 200 }, { refuses: true })
    const refusals = () => [...service.outcomes.values()].filter((outcome) => outcome.error === "429").length
    await service.watch(2)
    const early = refusals()
    expect(median(await service.watch(8))).toBe(6)
    expect(early).toBeGreaterThan(0)
    // It tries one more call after 15 pauses at the soonest, which is 3 s.
    expect(refusals() - early).toBeLessThanOrEqual(3)
  })

  it("timeouts bring the limit down, and it comes back", async () => {
    const { backend, watch } = backlogged(begin(), kind, { timeout: 300 }, { workers: 8 })
    await watch(2)
    Object.assign(backend, { workers: 1000, millis: 400 })
    expect((await watch(3)).at(-1)).toBe(1)
    Object.assign(backend, { workers: 8, millis: 100 })
    await watch(6)
    expectNear(await watch(1), 8)
  })

  it("stats show the limit only while it is adaptive, and a number replaces it", async () => {
    const face = begin()
    const limiter = face.make("limiter", { concurrency: adaptive({ max: 3 }) })
    const service = kind === "limiter" ? limiter : face.make(kind, { limiter: limiter.service })
    expect(service.stats().concurrency).toBe(3)
    limiter.setConcurrency(2)
    expect(service.stats()).not.toHaveProperty("concurrency")
    limiter.setConcurrency(adaptive({ min: 9 }))
    expect(service.stats().concurrency).toBe(9)
  })

  it("a gauge shows the limit", async () => {
    const name = `tuned ${expect.getState().currentTestName}`
    const { watch } = backlogged(begin(), kind, { name })
    const limit = (await watch(2)).at(-1)
    const gauge = Effect.runSync(Metric.snapshot).find(
      ({ attributes, id }) => id === "batchloader_concurrency_limit" && attributes.name === name
    )
    expect(limit).toBeGreaterThan(4)
    expect(gauge.state.value).toBe(limit)
  })
})

onBothFaces(["limiter"], (kind, begin) => {
  it("the limit does not creep up under a long overload", async () => {
    const { watch } = backlogged(begin(), kind, {}, { workers: 4 })
    await watch(3)
    expectNear(await watch(60), 4)
  })

  it("the limit recovers when the backend gets slower for good, and when it gets faster", async () => {
    const { backend, watch } = backlogged(begin(), kind, {})
    await watch(3)
    for (const millis of [140, 500, 100]) {
      backend.millis = millis
      await watch(15)
      expectNear(await watch(5), 6)
    }
  })

  it("quick failures are not taken for spare capacity", async () => {
    const { watch } = backlogged(begin(), kind, {}, { fails: (index) => index % 2 === 0 })
    await watch(3)
    expectNear(await watch(5), 6)
  })

  it("the limit does not grow while a rate holds the calls back", async () => {
    const { watch } = backlogged(begin(), kind, { rate: { limit: 1, per: 50 } }, { workers: 50 })
    expect(new Set(await watch(6))).toEqual(new Set([4]))
  })

  it("one value serves many limiters, and each finds its own limit", async () => {
    const face = begin()
    const concurrency = Limiter.adaptive()
    const [busy, idle] = range(2).map(() => backlogged(face, kind, { concurrency }))
    expect(median(await busy.watch(3))).toBeGreaterThanOrEqual(6)
    expect(idle.stats().concurrency).toBe(4)
  })
})

onBothFaces(BATCHING, (kind, begin) => {
  it("a backoff is not counted as latency", async () => {
    const { watch } = backlogged(
      begin(),
      kind,
      { retry: { times: 5, delay: 1500 } },
      { fails: (index) => index % 3 === 0 }
    )
    await watch(3)
    expectNear(await watch(5), 6)
  })

  it("a larger batch is not taken for congestion", async () => {
    // The items of one partition make one batch.
    const options = { maxSize: 10, partition: (item) => item.split(".")[0] }
    const { ask, calls, stats, watch } = backlogged(begin(), kind, options, { millis: 10, perItem: 50 })
    let batches = 0
    const batchesOf = (size) => () => {
      for (let waiting = stats().waiting; waiting < 20 * size; waiting += size, batches++) {
        ask(...range(size).map((index) => `${batches}.${index}`))
      }
    }
    await watch(3, batchesOf(1))
    const limits = await watch(15, batchesOf(10))
    expect(calls.at(-1).items).toHaveLength(10)
    expectNear(limits, 6)
    // Only a probe goes under the capacity, by a quarter. Eight times the latency would have cut it to 1.
    expect(Math.min(...limits)).toBeGreaterThanOrEqual(4)
  })
})

describe("the options of adaptive", () => {
  it.each([
    [{ min: 0 }, "min takes a whole number from 1, but got 0"],
    [{ min: Infinity }, "min takes a whole number from 1, but got Infinity"],
    [{ max: 2.5 }, "max takes a whole number from 1"],
    [{ min: 5, max: 4 }, "max takes a number from min (5), but got 4"],
    [{ initial: 3 }, "there is no option initial"]
  ])("%o is refused", (options, message) => expect(() => adaptive(options)).toThrow(message))
})

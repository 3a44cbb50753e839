import { Limiter } from "effect-batchloader"
import { expect, it } from "vitest"
import { scenarios } from "../../bench/adaptive/scenarios.mjs"
import { simulate } from "../../bench/adaptive/simulate.mjs"
import { range } from "../support/effect.ts"
import { backlogged, expectNear, median } from "./backlogged.ts"
import { ALL, BATCHING, onBothFaces } from "./faces.ts"

onBothFaces(ALL, (kind, begin) => {
  it("the limit follows the capacity up and down", async () => {
    const { backend, watch } = backlogged(begin(), kind, {})
    for (const workers of [6, 14, 3]) {
      backend.workers = workers
      await watch(4)
      expectNear(await watch(2), workers)
    }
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

// The backends of `npm run bench:adaptive`, with another seed. Time is virtual, so the load on the machine does not matter.
it.each(scenarios)(
  "$title: nine tenths of the capacity are used, at no more than twice the latency",
  (scenario) => {
    const { slowdown, used } = simulate(scenario, Limiter.adaptive(), 77)
    expect(used).toBeGreaterThanOrEqual(0.9)
    expect(slowdown).toBeLessThanOrEqual(2)
  },
  120_000
)

it("a fixed limit misses one or the other", { timeout: 120_000 }, () => {
  const [, noisy] = scenarios
  expect(simulate(noisy, 8, 77).used).toBeLessThan(0.9)
  expect(simulate(noisy, 32, 77).slowdown).toBeGreaterThan(2)
})

import { Effect, Metric } from "effect"
import { Limiter } from "effect-batchloader"
import { adaptive } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { range } from "../support/effect.ts"
import { backlogged, expectNear, median } from "./backlogged.ts"
import { ALL, onBothFaces } from "./faces.ts"

onBothFaces(ALL, (kind, begin) => {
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

describe("the options of adaptive", () => {
  it.each([
    [{ min: 0 }, "min takes a whole number from 1, but got 0"],
    [{ min: Infinity }, "min takes a whole number from 1, but got Infinity"],
    [{ max: 2.5 }, "max takes a whole number from 1"],
    [{ min: 5, max: 4 }, "max takes a number from min (5), but got 4"],
    [{ initial: 3 }, "there is no option initial"]
  ])("%o is refused", (options, message) => expect(() => adaptive(options)).toThrow(message))
})

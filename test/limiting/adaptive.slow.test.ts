// The backends of `npm run bench:adaptive`, with other seeds. Time is virtual, so the load on the machine does not matter.
import { Limiter } from "effect-batchloader"
import { expect, it } from "vitest"
import { scenarios } from "../../bench/adaptive/scenarios.mjs"
import { simulate } from "../../bench/adaptive/simulate.mjs"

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

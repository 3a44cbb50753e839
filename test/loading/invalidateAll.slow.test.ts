// Guarantee 9, counted in steps of code.
import { afterAll, describe, expect, it } from "vitest"
import { countSteps, stopCounting } from "../model/steps.ts"

// Only code that is compiled once counting has begun is counted block by block.
const { FACES } = await import("../support/requests.ts")

afterAll(stopCounting)

describe.each(FACES)("%s: invalidateAll between unsent loads takes steps in proportion to their number", (_, face) => {
  it.each([
    ["no cache", {}],
    ["a cache", { name: "keys", cache: {} }]
  ])("with %s", async (_with, options) => {
    const stepsForEach = async (size: number) => {
      const loader = face.createLoader({ ...options, maxSize: Infinity, run: (keys) => keys })
      const loads: Array<Promise<number>> = []
      const changes: Array<Promise<void>> = []
      const steps = countSteps(() => {
        for (let key = 0; key < size; key++) {
          loads.push(loader.load(key))
          changes.push(loader.invalidateAll())
        }
      })
      await Promise.all(changes)
      expect(await Promise.all(loads)).toEqual([...loads.keys()])
      return steps / size
    }
    const [small, large] = [await stepsForEach(200), await stepsForEach(1600)]
    expect(small).toBeGreaterThan(10)
    expect(large / small).toBeLessThan(1.2)
  })
})

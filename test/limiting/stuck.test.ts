// Guarantee 11, for limiters.
import { Effect } from "effect"
import { Limiter } from "effect-batchloader"
import { createLimiter } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { consoleLines } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { build, FACES, thrower, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

describe.each(FACES)("%s", (_, face) => {
  it("5,000 waiting tasks that end at once all get their turn", async () => {
    const [time, limiter] = [virtualTime(), face.createLimiter({ concurrency: 1 })]
    void limiter.run(() => sleep(1))
    expect(await time.finish(Promise.all(range(5000).map((n) => limiter.run(() => n))))).toEqual(range(5000))
  })
})

describe("a chain of 2,000 tasks, each started by the last, gives its value", () => {
  it("in Promise code", async () => {
    const [time, limiter] = [virtualTime(), createLimiter({ concurrency: 5000 })]
    const call = (n) => limiter.run(async () => (n === 0 ? 0 : 1 + (await call(n - 1))))
    expect([await time.finish(call(2000)), limiter.stats().idle]).toEqual([2000, true])
  })

  it.each([{}, { concurrency: 5000, timeout: 1000 }])("in Effect code, with %j", async (options) => {
    const program = Effect.gen(function* () {
      const limiter = yield* Limiter.make(options)
      const call = (n) =>
        limiter.run(Effect.suspend(() => (n === 0 ? Effect.succeed(0) : Effect.map(call(n - 1), (sum) => sum + 1))))
      return [yield* call(2000), (yield* limiter.stats).idle]
    })
    expect(await virtualTime().finish(Effect.runPromise(Effect.scoped(program)))).toEqual([2000, true])
  })
})

it("a chain of 5,000 effects, deeper than the stack, gives its value and can be interrupted", async () => {
  const [time, limiter] = [virtualTime(), build(Limiter.make())]
  const call = (n, last) => limiter.run(Effect.suspend(() => (n === 0 ? last : call(n - 1, last))))
  expect(await time.finish(Effect.runPromise(call(5000, Effect.succeed("last"))))).toBe("last")
  const endless = Effect.runFork(call(5000, Effect.never))
  await time.settle()
  endless.interruptUnsafe()
  await time.settle()
  expect([endless.pollUnsafe()?._tag, Effect.runSync(limiter.stats).idle]).toEqual(["Failure", true])
})

it("a caller whose handler throws as it gets its turn keeps nobody else from theirs", async () => {
  const time = virtualTime()
  consoleLines()
  const limiter = build(Limiter.make({ concurrency: 1 }))
  const first = Effect.runPromise(limiter.run(Effect.as(Effect.sleep(1), 1)))
  thrower(limiter.run(Effect.void))
  expect(await time.finish(Promise.all([first, Effect.runPromise(limiter.run(Effect.succeed(2)))]))).toEqual([1, 2])
})

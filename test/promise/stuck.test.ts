// Guarantee 11, for what only Promise code has.
import { Context, Effect, Layer } from "effect"
import { Layers } from "effect-batchloader"
import { createBatcher, createDedupe, createEachLoader, createLimiter, fromLayer } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { gate, outcome } from "../support/promise.ts"
import { virtualTime } from "../support/requests.ts"

class Config extends Context.Service<Config, number>()("Config") {}
class Users extends Context.Service<Users, unknown>()("Users") {}

describe("fromLayer", () => {
  /** Its first build fails, after it has acquired something. */
  const flaky = (fail) => {
    const log = []
    const build = Effect.gen(function* () {
      const attempt = log.filter((line) => line === "built").length + 1
      yield* Effect.acquireRelease(
        Effect.sync(() => log.push("built")),
        () => Effect.sync(() => log.push("released"))
      )
      yield* Effect.yieldNow
      return attempt === 1 ? yield* fail("down") : attempt
    })
    const users = Layers.loader(Users, { run: (ids) => Effect.succeed(ids) })
    return { log, app: fromLayer(Layer.merge(Layer.effect(Config, build), users)) }
  }

  it.each([
    ["fails", Effect.fail],
    ["dies", Effect.die]
  ])("builds again on the next use when its Layer %s, and then no more", async (_how, fail) => {
    const { app, log } = flaky(fail)
    const useTwice = () => Promise.all([outcome(app.runPromise(Config)), outcome(app.runPromise(Config))])
    expect(await useTwice()).toEqual([{ error: "down" }, { error: "down" }])
    expect([await useTwice(), await useTwice()].flat()).toEqual([2, 2, 2, 2])
    await app.close()
    expect(log).toEqual(["built", "released", "built", "released"])
  })

  it("builds again for a loader too", async () => {
    const { app } = flaky(Effect.fail)
    expect(await outcome(app.loader(Users))).toEqual({ error: "down" })
    expect(await (await app.loader(Users)).load(1)).toBe(1)
  })

  it.each([
    ["runs", Layer.succeed(Config, 1)],
    ["waits for the Layer", Layer.effect(Config, Effect.never)]
  ])("rejects with Closed a call that %s when it closes", async (_when, layer) => {
    const [time, app] = [virtualTime(), fromLayer(layer)]
    const pending = outcome(app.runPromise(Effect.never))
    await time.settle()
    expect(await time.finish(Promise.all([pending, app.close()]))).toEqual(["Closed", undefined])
  })
})

it.each([
  ["a limiter's task", (run) => createLimiter({ timeout: 10 }).run((context) => run(1, context))],
  ["a batch under a limiter", (run) => createBatcher({ limiter: createLimiter({ timeout: 10 }), run }).submit(1)],
  ["an each-loader's call", (run) => createEachLoader({ timeout: 10, run }).load(1)],
  ["a Dedupe's call", (run) => createDedupe({ timeout: 10, run }).call(1)]
])("on a timeout, the signal of %s has the BatchError that its caller gets", async (_what, call) => {
  const [time, signals] = [virtualTime(), []]
  const error = await time.finish(
    call((_, { signal }) => (signals.push(signal), gate().opened)).catch((thrown) => thrown)
  )
  expect(error.reason._tag).toBe("RunTimeout")
  expect(signals.map(({ reason }) => reason)).toEqual([error])
})

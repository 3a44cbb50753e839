import { expect, it } from "@effect/vitest"
import { Clock, Context, Effect, Exit, Fiber, Layer, Scope } from "effect"
import { Batcher, Layers, Limiter, Loader } from "effect-batchloader"
import {
  advance,
  heldBackend,
  isWaiting,
  outcome,
  outcomeOf,
  range,
  start,
  timers,
  together
} from "../support/effect.ts"

class Pool extends Context.Service<Pool, Limiter.Limiter>()("Pool") {}

it.effect("calls start first come first served, within the concurrency", () =>
  Effect.gen(function* () {
    const limiter = yield* Pool
    const task = Effect.tap(Clock.currentTimeMillis, Effect.sleep(10))
    const all = yield* start(together(range(5).map(() => limiter.run(task))))
    expect(yield* limiter.stats).toEqual({ waiting: 3, running: 2, idle: false })
    yield* advance(100)
    expect([yield* Fiber.join(all), (yield* limiter.stats).idle, yield* timers]).toEqual([[0, 0, 10, 10, 20], true, 0])
  }).pipe(Effect.provide(Layers.limiter(Pool, { concurrency: 2 })))
)

it.effect("timeout counts running alone, and maxWait waiting alone", () =>
  Effect.gen(function* () {
    const limiter = yield* Limiter.make({ concurrency: 1, timeout: 100, maxWait: 150 })
    const tasks = [Effect.never, Effect.as(Effect.sleep(90), "done"), Effect.void]
    const all = yield* start(together(tasks.map((task) => outcome(limiter.run(task)))))
    yield* advance(1000)
    expect(yield* Fiber.join(all)).toEqual(["RunTimeout", "done", "WaitTimeout"])
  })
)

it.effect("a failure, a defect and an interruption each free the turn", () =>
  Effect.gen(function* () {
    const limiter = yield* Limiter.make({ concurrency: 1 })
    expect(yield* outcome(limiter.run(Effect.fail("no")))).toEqual({ error: "no" })
    expect(yield* outcome(limiter.run(Effect.die("bug")))).toEqual({ defect: "bug" })
    const [running, waiting, next] = yield* Effect.forEach([Effect.never, Effect.never, Effect.succeed(1)], (task) =>
      start(limiter.run(task))
    )
    yield* Fiber.interruptAll([waiting, running])
    expect(yield* Fiber.join(next)).toBe(1)
  })
)

it.effect("closing fails those who wait and those who come, and spares those who run", () =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const limiter = yield* Scope.provide(Limiter.make({ concurrency: 1 }), scope)
    const sink = yield* Batcher.sink({ run: () => Effect.void, limiter })
    const running = yield* start(limiter.run(Effect.never))
    const waiting = [yield* start(limiter.run(Effect.void)), yield* start(sink.submit(1))]
    yield* Scope.close(scope, Exit.void)
    expect(yield* Effect.forEach(waiting, outcomeOf)).toEqual(["Closed", "Closed"])
    expect(yield* Effect.forEach([limiter.run(Effect.void), sink.submit(2)], outcome)).toEqual(["Closed", "Closed"])
    expect(isWaiting(running)).toBe(true)
  })
)

it.effect("loaders that share a limiter, by value or by key, take turns", () =>
  Effect.gen(function* () {
    const db = heldBackend()
    const a = yield* Loader.make({ run: db.run, maxSize: 1, limiter: Pool })
    const b = yield* Loader.make({ run: db.run, maxSize: 1, limiter: yield* Pool })
    yield* start(a.loadMany(["a1", "a2", "a3"]))
    yield* start(b.loadMany(["b1", "b2"]))
    for (const index of range(4)) {
      expect(db.calls).toHaveLength(index + 1)
      yield* db.release(index)
    }
    expect(db.calls.flat()).toEqual(["a1", "a2", "b1", "a3", "b2"])
  }).pipe(Effect.provide(Layer.fresh(Layers.limiter(Pool, { concurrency: 1 }))))
)

/** Faults that the engine once had. Most need a caller that calls back in on the very stack that answers it. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Schedule, Scope } from "effect"
import { Batcher, Cache, Layers, Loader, Window } from "effect-batchloader"
import { createLoader } from "effect-batchloader/promise"
import { World } from "../model/world.ts"
import { advance, backend, outcome, outcomeOf, range, settle, start, timers, together } from "../support/effect.ts"

describe("a caller that calls back in as it is answered", () => {
  it.effect("invalidates a key of the same batch that has not been answered yet", () =>
    Effect.gen(function* () {
      let version = 1
      const db = backend((keys) => keys.map((key) => `${key}${version}`))
      const loader = yield* Loader.make({ name: "rows", run: db.run, cache: {} })
      const change = Effect.andThen(
        Effect.sync(() => version++),
        loader.invalidate("b")
      )
      yield* together([Effect.andThen(loader.load("a"), change), loader.load("b")])
      expect(yield* loader.load("b")).toBe("b2")
    }).pipe(Effect.provide(Layers.cacheMemory()))
  )

  it.effect("cannot flush a load past the clear that is cancelling it", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ name: "rows", run: db.run, cache: {} })
      yield* Effect.forkChild(Effect.andThen(outcome(loader.load("a")), loader.flush), { startImmediately: true })
      const second = yield* Effect.forkChild(loader.load("b"), { startImmediately: true })
      yield* loader.clear
      expect(yield* outcomeOf(second)).toBe("Cancelled")
      expect(db.calls).toEqual([])
    }).pipe(Effect.provide(Layers.cacheTest))
  )

  it.effect("clears a load that shared its read of the store and has not heard the answer yet", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.make({ name: "rows", run: backend().run, cache: {} })
      yield* loader.prime("a", "primed")
      const answers = yield* together([Effect.tap(loader.load("a"), loader.clear), outcome(loader.load("a"))])
      expect(answers).toEqual(["primed", "Cancelled"])
    }).pipe(Effect.provide(Layers.cacheTest))
  )

  it.effect("cannot let a producer in that closing is about to refuse", () =>
    Effect.gen(function* () {
      const db = backend()
      const scope = yield* Scope.make()
      const batcher = yield* Scope.provide(Batcher.make({ run: db.run, capacity: 1, window: Window.manual }), scope)
      const accepted = yield* start(batcher.submit(1))
      yield* start(Effect.andThen(outcome(batcher.submit(2)), Fiber.interrupt(accepted)))
      const last = yield* start(batcher.submit(3))
      yield* Scope.close(scope, Exit.void)
      expect(yield* outcomeOf(last)).toBe("Closed")
      expect(db.calls).toEqual([])
      expect(yield* batcher.stats).toMatchObject({ idle: true })
    })
  )

  it.effect("pauses before the next batch starts", () =>
    Effect.gen(function* () {
      const db = backend((items) => (items[0] === 2 ? Effect.as(pauseAgain, ["v2"]) : [`v${items[0]}`]))
      const batcher = yield* Batcher.make({ run: db.run, partition: (item) => item, maxWait: 5 })
      const pauseAgain = Effect.andThen(batcher.resume, batcher.pause)
      yield* batcher.pause
      yield* start(Effect.andThen(outcome(batcher.submit(1)), batcher.resume))
      yield* batcher.pushAll([2, 3])
      yield* advance(5)
      expect(db.calls).toEqual([[2]])
    })
  )

  it.effect("may try again after dropOldest has dropped it, however long the queue is", () =>
    Effect.gen(function* () {
      const capacity = 5000
      const db = backend()
      const batcher = yield* Batcher.make({ run: db.run, capacity, overflow: "dropOldest" })
      yield* batcher.pause
      const twice = (item) => outcome(Effect.retry(batcher.submit(item), { times: 1 }))
      const all = yield* start(together(range(capacity + 1).map(twice)))
      for (let dropped = 0; dropped < capacity; dropped += 50) yield* settle
      yield* batcher.resume
      const failures = (yield* Fiber.join(all)).filter((answer, item) => answer !== `v${item}`)
      expect(failures).toEqual(["Overloaded"])
    })
  )
})

it.effect("a heartbeat that waits for its turn ends with the batcher", () =>
  Effect.gen(function* () {
    const db = backend()
    const options = { run: db.run, window: Window.interval(10, { empty: true }), rate: { limit: 1, per: 100 } }
    yield* Effect.scoped(Effect.andThen(Batcher.sink(options), advance(20)))
    expect(yield* timers).toBe(0)
    yield* advance(200)
    expect(db.times).toEqual([10])
  })
)

it.effect("retries that wait for a turn start in the order in which they failed", () =>
  Effect.gen(function* () {
    const db = backend((items, { attempt }) => (attempt === 1 ? Effect.fail("down") : items))
    const batcher = yield* Batcher.make({ run: db.run, maxSize: 1, retry: Schedule.spaced(10) })
    yield* batcher.pushAll([1, 2, 3])
    yield* settle
    yield* batcher.pause
    yield* batcher.push(4)
    yield* advance(10)
    yield* batcher.resume
    yield* advance(10)
    expect(db.calls.flat()).toEqual([1, 2, 3, 1, 2, 3, 4, 4])
  })
)

it.effect("a store that changes the writes it is given does not keep their keys out of the cache", () =>
  Effect.gen(function* () {
    const written = []
    const namespace = {
      read: (keys) => Effect.succeed(keys.map(() => ({}))),
      write: (writes) => Effect.sync(() => writes.forEach((write) => written.push((write.key = `app:${write.key}`)))),
      remove: () => Effect.void,
      clear: Effect.void
    }
    const make = Loader.make({ name: "rows", run: backend().run, cache: {} })
    const loader = yield* Effect.provideService(make, Cache.Cache, { namespace: () => namespace })
    yield* loader.prime("a", "primed")
    yield* loader.load("a")
    yield* loader.load("a")
    expect(written).toEqual(["app:a", "app:a", "app:a"])
  })
)

it("a lower concurrency holds at once, wherever the fiber that starts batches has given way", () => {
  for (const yieldAfter of range(12, 5)) {
    const world = new World(yieldAfter)
    const make = Batcher.sink({ run: () => Effect.never, maxSize: 1, concurrency: 50 })
    const batcher = world.get(Scope.provide(make, Scope.makeUnsafe()))
    world.get(batcher.pushAll(range(50)))
    while (world.get(batcher.stats).running === 0) world.turn()
    const { running } = world.get(batcher.stats)
    world.get(batcher.setConcurrency(1))
    world.settle()
    expect(running).toBeLessThan(50)
    expect(world.get(batcher.stats).running).toBe(running)
  }
})

it("a signal that aborts in the middle of loadMany takes all its keys back", async () => {
  const controller = new AbortController()
  const calls: Array<ReadonlyArray<number>> = []
  const loader = createLoader({
    run: (keys: ReadonlyArray<number>) => (calls.push(keys), keys),
    key: (key) => (key === 2 && controller.abort("enough"), key)
  })
  await expect(loader.loadMany([1, 2, 3], { signal: controller.signal })).rejects.toBe("enough")
  await loader.load(4)
  expect(calls).toEqual([[4]])
})

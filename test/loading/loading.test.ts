import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Effect, Exit, Fiber, Layer, Option, Result, Scope } from "effect"
import { Batcher, Layers, Loader, Window } from "effect-batchloader"
import {
  advance,
  backend,
  heldBackend,
  isWaiting,
  outcome,
  outcomeOf,
  range,
  settle,
  start,
  timers,
  together
} from "../support/effect.ts"

const cached = (options) =>
  Loader.make({ name: "test", cache: {}, ...options }).pipe(Effect.provide(Layers.cacheMemory()))

describe("a failing run", () => {
  it.effect("that throws gives all its callers the defect, and the next load works", () =>
    Effect.gen(function* () {
      const boom = new Error("boom")
      let calls = 0
      const loader = yield* cached({
        run: (keys) => {
          if (calls++ === 0) throw boom
          return Effect.succeed(keys)
        }
      })
      const outcomes = yield* together([1, 2, 3].map((key) => outcome(loader.load(key))))
      expect(outcomes.map(({ defect }) => defect === boom)).toEqual([true, true, true])
      expect(yield* loader.load(1)).toBe(1)
    })
  )

  for (const [kind, ending, expected] of [
    ["a typed error", Effect.fail("down"), { error: "down" }],
    ["a defect", Effect.die("bug"), { defect: "bug" }],
    ["an interruption", Effect.interrupt, "Cancelled"],
    ["too few answers", Effect.succeed([]), "BadResult"],
    ["too many answers", Effect.succeed([1, 2]), "BadResult"],
    ["no array", Effect.succeed(undefined), "BadResult"],
    ["a string of the right length", Effect.succeed("a"), "BadResult"]
  ] as const) {
    it.effect(`with ${kind} is seen as such and is not cached`, () =>
      Effect.gen(function* () {
        const db = backend(() => (db.calls.length === 1 ? ending : ["ok"]))
        const loader = yield* cached({ run: db.run })
        expect(yield* outcome(loader.load(1))).toEqual(expected)
        expect(yield* loader.load(1)).toBe("ok")
      })
    )
  }

  it.effect("with the wrong length names the loader and both counts, and no key", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.make({ name: "users", run: () => Effect.succeed([1, 2]) })
      const error = yield* Effect.flip(loader.loadMany(["secret-a", "secret-b", "secret-c"]))
      expect(error.reason).toEqual({ _tag: "BadResult", expected: 3, received: 2 })
      expect(error.message).toBe('Loader "users": run gave 2 answers for 3 items; it must give one for each, in order')
    })
  )

  it.effect("can fail one key alone", () =>
    Effect.gen(function* () {
      const db = backend((keys) => keys.map((key) => (key % 2 ? key : Batcher.fail(`no ${key}`))))
      const loader = yield* Loader.make({ run: db.run })
      expect(yield* loader.loadEach([1, 2, 3])).toEqual([Result.succeed(1), Result.fail("no 2"), Result.succeed(3)])
      expect(yield* Effect.flip(loader.loadMany([1, 4, 2]))).toBe("no 4")
    })
  )

  it.effect("that hangs times out, frees its turn, and cannot overwrite a later answer", () =>
    Effect.gen(function* () {
      const late = Deferred.makeUnsafe()
      const db = backend(() => (db.calls.length === 1 ? Effect.uninterruptible(Deferred.await(late)) : ["v2"]))
      const loader = yield* cached({ run: db.run, timeout: "1 second", concurrency: 1 })
      const first = yield* start(loader.load("k"))
      yield* advance(999)
      expect(isWaiting(first)).toBe(true)
      yield* advance(1)
      expect(yield* outcomeOf(first)).toBe("RunTimeout")
      expect(yield* loader.load("k")).toBe("v2")
      yield* Deferred.succeed(late, ["v1"])
      yield* settle
      expect(yield* loader.load("k")).toBe("v2")
      expect(db.calls).toHaveLength(2)
    })
  )

  it.effect("that asks for its own key gets Cycle at once, but may ask for another", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.each({
        run: (key) => (key === "leaf" ? Effect.succeed(1) : loader.load(key === "self" ? "self" : "leaf"))
      })
      expect(yield* outcome(loader.load("self"))).toBe("Cycle")
      expect(yield* loader.load("parent")).toBe(1)
    })
  )

  it.effect("that changes its arguments still answers each caller", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.make({ run: (keys) => Effect.succeed(keys.splice(0).map((key) => key * 2)) })
      expect(yield* loader.loadMany([1, 2, 3])).toEqual([2, 4, 6])
      const byId = yield* Loader.findById({
        run: (ids) => Effect.succeed(ids.reverse().map((id) => ({ id }))),
        id: (row) => row.id
      })
      expect(yield* byId.loadMany([1, 2])).toEqual([Option.some({ id: 1 }), Option.some({ id: 2 })])
    })
  )

  for (const option of ["key", "partition", "weight"]) {
    it.effect(`${option} that throws fails that caller alone`, () =>
      Effect.gen(function* () {
        const of = (key) => {
          if (key === 2) throw "bad"
          return option === "key" ? key : 1
        }
        const loader = yield* Loader.make({ run: backend().run, [option]: option === "weight" ? { of, max: 10 } : of })
        expect(yield* together([1, 2, 3].map((key) => outcome(loader.load(key))))).toEqual([
          "v1",
          { defect: "bad" },
          "v3"
        ])
        expect((yield* loader.stats).idle).toBe(true)
      })
    )
  }
})

describe("the kinds of loader", () => {
  it.effect("findById matches rows in any order, and answers None for a missing one", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.findById({ run: () => Effect.succeed([{ id: 3 }, { id: 7 }]), id: (row) => row.id })
      expect(yield* loader.loadMany([7, 3, 5])).toEqual([Option.some({ id: 7 }), Option.some({ id: 3 }), Option.none()])
    })
  )

  it.effect("key applies to asked keys and to the ids of rows alike", () =>
    Effect.gen(function* () {
      const db = backend(() => [{ mail: "A@x" }])
      const loader = yield* Loader.findById({ run: db.run, id: (row) => row.mail, key: (mail) => mail.toLowerCase() })
      expect((yield* loader.loadMany(["a@X", "A@X"])).map(Option.isSome)).toEqual([true, true])
      expect(db.calls).toEqual([["a@X"]])
    })
  )

  it.effect("grouped gives each key its rows in order, and refuses what is not an array", () =>
    Effect.gen(function* () {
      const db = backend(() => ["a1", "b1", "a2", "z1"])
      const loader = yield* Loader.grouped({ run: db.run, id: (row) => row[0] })
      expect(yield* loader.loadMany(["a", "c", "b"])).toEqual([["a1", "a2"], [], ["b1"]])
      db.answer = () => ({ rows: [] })
      expect(yield* outcome(loader.load("a"))).toBe("BadResult")
    })
  )

  it.effect("each keeps its window, limits each call, and lets a fast key pass a slow one", () =>
    Effect.gen(function* () {
      const db = heldBackend(([key]) => `v${key}`)
      const loader = yield* Loader.each({ run: (key, batch) => db.run([key], batch), concurrency: 2, window: 10 })
      const loads = yield* Effect.forEach([1, 2, 1, 3], (key) => start(loader.load(key)))
      expect(db.calls).toEqual([])
      yield* advance(10)
      expect(db.calls).toEqual([[1], [2]])
      yield* db.release(1)
      expect(loads.map(isWaiting)).toEqual([true, false, true, true])
      expect(db.calls).toEqual([[1], [2], [3]])
    })
  )
})

describe("deduplication", () => {
  it.effect("lasts while a key is in flight, and no longer", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* Loader.make({ run: db.run })
      const first = yield* start(together([1, 1, 2].map(loader.load)))
      const joiner = yield* start(loader.load(1))
      db.holding = false
      yield* db.release(0)
      expect([yield* Fiber.join(first), yield* Fiber.join(joiner)]).toEqual([["v1", "v1", "v2"], "v1"])
      yield* loader.load(1)
      expect(db.calls).toEqual([[1, 2], [1]])
      expect(yield* loader.stats).toEqual({
        waiting: 0,
        running: 0,
        idle: true,
        hits: 0,
        stale: 0,
        misses: 3,
        deduped: 2
      })
    })
  )

  it.effect("comes before the size cap", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ run: db.run, maxSize: 3 })
      yield* together([...Array(10).fill("x"), ...Array(5).fill("y"), "z"].map(loader.load))
      expect(db.calls).toEqual([["x", "y", "z"]])
    })
  )

  it.effect("holds between overlapping loadMany calls", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* Loader.make({ run: db.run })
      const a = yield* start(loader.loadMany([1, 2, 3]))
      const b = yield* start(loader.loadMany([2, 3, 4]))
      yield* db.release(1)
      yield* db.release(0)
      expect(db.calls).toEqual([[1, 2, 3], [4]])
      expect([yield* Fiber.join(a), yield* Fiber.join(b)]).toEqual([
        ["v1", "v2", "v3"],
        ["v2", "v3", "v4"]
      ])
    })
  )

  it.effect("stops at a partition, as batches and cache entries do", () =>
    Effect.gen(function* () {
      const db = backend((keys, { partition }) => keys.map(({ id }) => `${partition}${id}`))
      const loader = yield* cached({ run: db.run, key: ({ id }) => id, partition: ({ tenant }) => tenant })
      const keys = [
        { tenant: "a", id: 1 },
        { tenant: "b", id: 1 },
        { tenant: "a", id: 2 }
      ]
      expect(yield* loader.loadMany(keys)).toEqual(["a1", "b1", "a2"])
      expect(yield* loader.loadMany(keys)).toEqual(["a1", "b1", "a2"])
      expect(db.calls.map((call) => call.length)).toEqual([2, 1])
    })
  )
})

describe("the tick window", () => {
  it.effect("gives one batch for each level of dependency, however deep the fibers nest", () =>
    Effect.gen(function* () {
      const db = backend((keys) => keys.map((key) => key + 10))
      const loader = yield* Loader.make({ run: db.run })
      const nested = (depth, effect) =>
        depth === 0 ? effect : Effect.flatMap(Effect.forkChild(nested(depth - 1, effect)), Fiber.join)
      const chain = (key) => Effect.flatMap(nested(key, loader.load(key)), (next) => nested(key, loader.load(next)))
      expect(yield* together([0, 1, 3, 4].map(chain))).toEqual([20, 21, 23, 24])
      expect(db.calls).toEqual([
        [0, 1, 3, 4],
        [10, 11, 13, 14]
      ])
    })
  )

  it.effect("is not held open by steady traffic", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ run: db.run })
      for (const key of range(100)) yield* Effect.andThen(Effect.forkChild(loader.load(key)), Effect.yieldNow)
      expect(db.calls.length).toBeGreaterThan(3)
    })
  )
})

describe("run is never called with nothing", () => {
  it.effect("when every key is cached, or none is asked for", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* cached({ run: db.run })
      yield* loader.prime(1, "primed")
      expect([yield* loader.loadMany([1]), yield* loader.loadMany([])]).toEqual([["primed"], []])
      yield* settle
      expect(db.calls).toEqual([])
    })
  )

  it.effect("when a custom window ends at once", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ run: db.run, window: Window.custom(Effect.void) })
      expect(yield* loader.load(1)).toBe("v1")
      expect(db.calls).toEqual([[1]])
    })
  )
})

describe("a caller that leaves", () => {
  it.effect("disturbs nobody, and the key is still cached", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* cached({ run: db.run })
      const [a, b, c] = yield* Effect.forEach(["k", "k", "j"], (key) => Effect.forkChild(loader.load(key)))
      yield* settle
      yield* Fiber.interrupt(a)
      yield* db.release(0)
      expect(yield* Effect.forEach([a, b, c], outcomeOf)).toEqual(["interrupted", "vk", "vj"])
      expect(yield* loader.load("k")).toBe("vk")
      expect([db.calls, db.interrupted]).toEqual([[["k", "j"]], []])
    })
  )

  it.effect("takes its key out of a batch that has not left", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ run: db.run, window: 10 })
      yield* Fiber.interrupt(yield* start(loader.loadMany([8, 9])))
      expect(yield* timers).toBe(0)
      const loads = yield* Effect.forEach([1, 2, 3], (key) => start(loader.load(key)))
      yield* Fiber.interrupt(loads[1])
      yield* advance(10)
      expect(db.calls).toEqual([[1, 3]])
    })
  )

  it.effect("interrupts run when it is the last", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* Loader.make({ run: db.run })
      const [a, b] = yield* Effect.forEach([1, 2], (key) => Effect.forkChild(loader.load(key)))
      yield* settle
      yield* Fiber.interrupt(a)
      expect(db.interrupted).toEqual([])
      yield* Fiber.interrupt(b)
      expect([db.interrupted, yield* timers, (yield* loader.stats).idle]).toEqual([[0], 0, true])
    })
  )

  it.effect("spends no turn of the rate", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* Loader.make({ run: db.run, maxSize: 1, rate: { limit: 1, per: "1 second" } })
      yield* loader.load(0)
      yield* Fiber.interruptAll(yield* Effect.forEach(range(5, 1), (key) => start(loader.load(key))))
      expect(yield* timers).toBe(0)
      yield* start(loader.load(9))
      yield* advance("5 seconds")
      expect([db.calls, db.times]).toEqual([
        [[0], [9]],
        [0, 1000]
      ])
    })
  )
})

describe("ending early", () => {
  const busyLoader = Effect.gen(function* () {
    const db = heldBackend()
    const scope = yield* Scope.make()
    const loader = yield* Scope.provide(Loader.make({ run: db.run, maxSize: 1, concurrency: 1 }), scope)
    const loads = yield* Effect.forEach([1, 2, 3], (key) => start(loader.load(key)))
    db.holding = false
    return { db, loader, loads, close: Scope.close(scope, Exit.void) }
  })

  it.effect("clear answers every caller, and the next load works", () =>
    Effect.gen(function* () {
      const { db, loader, loads } = yield* busyLoader
      yield* loader.clear
      expect(yield* Effect.forEach(loads, outcomeOf)).toEqual(["Cancelled", "Cancelled", "Cancelled"])
      expect(yield* loader.load(2)).toBe("v2")
      expect([db.calls, db.interrupted, yield* timers]).toEqual([[[1], [2]], [0], 0])
    })
  )

  it.effect("clear spares what a cancelled caller asks next", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.make({ run: backend().run, window: 10 })
      const retrying = yield* start(Effect.catch(loader.load(1), () => loader.load(2)))
      yield* start(loader.load(2))
      yield* loader.clear
      yield* advance(10)
      expect(yield* outcomeOf(retrying)).toBe("v2")
    })
  )

  it.effect("closing answers every caller, and later calls fail at once", () =>
    Effect.gen(function* () {
      const { close, db, loader, loads } = yield* busyLoader
      yield* close
      expect(yield* Effect.forEach(loads, outcomeOf)).toEqual(["Closed", "Closed", "Closed"])
      const later = [
        loader.load(1),
        loader.loadMany([1]),
        loader.prime(1, "x"),
        loader.invalidate(1),
        loader.invalidateAll
      ]
      expect(yield* Effect.forEach(later, outcome)).toEqual(Array(5).fill("Closed"))
      expect([db.interrupted, yield* timers]).toEqual([[0], 0])
    })
  )

  it.effect("closing waits for run to clean up", () =>
    Effect.gen(function* () {
      const cleaned = Deferred.makeUnsafe()
      const scope = yield* Scope.make()
      const run = () => Effect.ensuring(Effect.never, Deferred.await(cleaned))
      const load = yield* start((yield* Scope.provide(Loader.make({ run }), scope)).load(1))
      const closing = yield* start(Scope.close(scope, Exit.void))
      expect([yield* outcomeOf(load), isWaiting(closing)]).toEqual(["Closed", true])
      yield* Deferred.succeed(cleaned, undefined)
      yield* Fiber.join(closing)
    })
  )

  it.effect("complete answers those who wait now, even on an outdated read, and stores nothing", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* cached({ run: db.run })
      const older = yield* start(loader.load(1))
      yield* loader.invalidate(1)
      const newer = yield* start(loader.load(1))
      yield* loader.complete(1, Exit.succeed("pushed"))
      expect([yield* outcomeOf(older), yield* outcomeOf(newer), db.interrupted]).toEqual(["pushed", "pushed", [0, 1]])
      db.holding = false
      expect(yield* loader.load(1)).toBe("v1")
    })
  )

  it.effect("flush sends a manual window", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.make({ run: backend().run, window: Window.manual })
      const load = yield* start(loader.loadMany([1, 2]))
      expect(yield* loader.flush).toEqual({ succeeded: 2, failed: 0 })
      expect(yield* Fiber.join(load)).toEqual(["v1", "v2"])
    })
  )
})

it.effect("run sees the services of the place where it was built, never a caller's", () =>
  Effect.gen(function* () {
    class Place extends Context.Service<Place, string>()("Place") {}
    class Places extends Context.Service<Places, Loader.Loader<number, unknown>>()("Places") {}
    const Private = Context.Reference("Private", { defaultValue: () => "unset" })
    const layer = Layers.loader(Places, { run: () => Effect.map(Effect.all([Place, Private]), (seen) => [seen]) })
    const seen = yield* Places.use((places) => places.load(1)).pipe(
      Effect.provideService(Place, "caller"),
      Effect.provideService(Private, "caller"),
      Effect.provide(Layer.provide(layer, Layer.succeed(Place, "builder")))
    )
    expect(seen).toEqual(["builder", "unset"])
  })
)

it.effect("more keys than the capacity wait for room, and all are answered", () =>
  Effect.gen(function* () {
    const db = backend()
    const loader = yield* Loader.make({ run: db.run, capacity: 4, maxSize: 3, concurrency: 1 })
    expect(yield* loader.loadMany(range(20))).toEqual(range(20).map((key) => `v${key}`))
    expect(db.calls.flat()).toEqual(range(20))
  })
)

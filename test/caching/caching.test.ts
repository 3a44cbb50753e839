import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Layer, Schema } from "effect"
import { Cache, Layers, Loader } from "effect-batchloader"
import {
  advance,
  backend,
  heldBackend,
  isWaiting,
  logSink,
  outcome,
  outcomeOf,
  range,
  settle,
  start,
  timers
} from "../support/effect.ts"
import { gate } from "../support/promise.ts"

const loaderOn = (db, cache = {}, options = {}) => Loader.make({ name: "test", run: db.run, cache, ...options })

describe("the memory cache", () => {
  it.effect("answers a hit at once", () =>
    Effect.gen(function* () {
      const loader = yield* loaderOn(backend())
      yield* loader.load(1)
      expect(Effect.runSync(loader.load(1))).toBe("v1")
    }).pipe(Effect.provide(Layers.cacheMemory()))
  )

  it.effect("drops the least recently used entry, across namespaces", () =>
    Effect.gen(function* () {
      const db = backend()
      const [a, b] = [yield* loaderOn(db), yield* loaderOn(db, {}, { name: "other" })]
      yield* Effect.all([a.load(1), a.load(2), a.load(1), b.load(3), a.load(1), a.load(2)])
      expect(db.calls).toEqual([[1], [2], [3], [2]])
    }).pipe(Effect.provide(Layers.cacheMemory({ capacity: 2 })))
  )

  it.effect("when smaller than a batch, loses no answer and fetches no key twice", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const loader = yield* loaderOn(db)
      const [five, again] = [yield* start(loader.loadMany(range(5))), yield* start(loader.load(0))]
      yield* db.release(0)
      expect([...(yield* Fiber.join(five)), yield* Fiber.join(again)]).toEqual(["v0", "v1", "v2", "v3", "v4", "v0"])
      expect(db.calls).toEqual([range(5)])
    }).pipe(Effect.provide(Layers.cacheMemory({ capacity: 2 })))
  )

  it.effect("is useful alone", () =>
    Effect.gen(function* () {
      const sessions = (yield* Cache.Cache).namespace("sessions")
      const values = Effect.map(sessions.read(["a", "b", "c"]), (found) => found.map(({ entry }) => entry?.value))
      yield* sessions.write([
        { key: "a", value: 1, ttl: 100 },
        { key: "b", value: 2 },
        { key: "c", value: 3 }
      ])
      yield* sessions.remove(["c"])
      expect(yield* values).toEqual([1, 2, undefined])
      yield* advance(100)
      expect(yield* values).toEqual([undefined, 2, undefined])
    }).pipe(Effect.provide(Layers.cacheMemory()))
  )

  it.effect("does not send a key twice when it is invalidated before its batch has left", () =>
    Effect.gen(function* () {
      const db = backend()
      const loader = yield* loaderOn(db, {}, { window: 10 })
      yield* Effect.all([start(loader.load(1)), loader.invalidate(1), start(loader.load(1)), advance(10)])
      expect(db.calls).toEqual([[1]])
    }).pipe(Effect.provide(Layers.cacheMemory()))
  )
})

it.effect("cacheNone keeps nothing, and still deduplicates", () =>
  Effect.gen(function* () {
    const db = backend()
    const loader = yield* loaderOn(db)
    yield* Effect.all([loader.prime(1, "primed"), loader.loadMany([1, 1]), loader.load(1)])
    expect(db.calls).toEqual([[1], [1]])
  }).pipe(Effect.provide(Layers.cacheNone))
)

it.effect("with no cache, invalidate still keeps a new caller from an older read", () =>
  Effect.gen(function* () {
    const db = heldBackend(() => [db.calls.length])
    const loader = yield* Loader.make({ run: db.run })
    const [older, , newer] = yield* Effect.all([start(loader.load(1)), loader.invalidate(1), start(loader.load(1))])
    yield* Effect.andThen(db.release(1), db.release(0))
    expect(yield* Fiber.joinAll([older, newer])).toEqual([1, 2])
  })
)

describe("a store that takes time", () => {
  const logs = logSink()
  const withTestCache = (test) =>
    Effect.gen(function* () {
      logs.lines.length = 0
      const db = backend()
      yield* test({ db, cache: yield* Cache.TestCache, loader: yield* loaderOn(db) })
    }).pipe(Effect.provide(Layer.merge(Layers.cacheTest, logs.layer)))
  const scenario = (name, body) => it.effect(name, () => withTestCache(Effect.fnUntraced(body)))

  scenario(
    "is read once for ten keys, and the four that it lacks are one call and one write",
    function* ({ cache, db, loader }) {
      yield* Effect.forEach(range(6), (key) => loader.prime(key, "held"), { concurrency: "unbounded" })
      yield* cache.stall
      const load = yield* start(loader.loadMany(range(10)))
      yield* Effect.andThen(advance(500), cache.recover)
      expect(yield* Fiber.join(load)).toEqual([...Array(6).fill("held"), "v6", "v7", "v8", "v9"])
      expect(db.calls).toEqual([[6, 7, 8, 9]])
      const calls = (yield* cache.calls).map(({ keys, operation }) => `${operation} ${keys.length}`)
      expect(calls).toEqual(["write 6", "read 10", "write 4"])
    }
  )

  scenario("that refuses fails no load, is logged once each way, and is used again", function* ({ cache, db, loader }) {
    yield* cache.fail
    expect([yield* loader.load(1), yield* loader.load(1)]).toEqual(["v1", "v1"])
    for (const change of [loader.invalidate(1), loader.prime(1, "x"), loader.invalidateAll]) {
      expect((yield* Effect.flip(change))._tag).toBe("CacheError")
    }
    yield* cache.recover
    yield* Effect.all([loader.load(1), loader.load(1)])
    expect(db.calls).toHaveLength(3)
    expect(logs.lines).toEqual([
      'Warn: Loader "test": the cache store failed; loads go on without it',
      'Info: Loader "test": the cache store works again'
    ])
  })

  scenario(
    "that stalls costs one load its timeout, the next ones nothing, and is used again",
    function* ({ cache, db, loader }) {
      yield* cache.stall
      const first = yield* start(loader.load(0))
      yield* advance(1000)
      expect(yield* outcomeOf(first)).toBe("v0")
      yield* Effect.forEach(range(50), loader.load)
      expect(yield* cache.calls).toHaveLength(1)
      yield* advance(1000)
      const trial = yield* start(loader.load(1))
      expect([isWaiting(trial), yield* loader.load(2)]).toEqual([true, "v2"])
      yield* Effect.andThen(advance(1000), cache.recover)
      yield* advance(2000)
      db.calls.length = 0
      yield* Effect.all([loader.load(1), loader.load(1)])
      expect([db.calls, logs.lines.length, yield* timers]).toEqual([[[1]], 2, 0])
    }
  )

  scenario("that stalls on a write delays the answer by its timeout at most", function* ({ cache, db, loader }) {
    db.holding = true
    const load = yield* start(loader.load(1))
    yield* Effect.andThen(cache.stall, db.release(0))
    yield* advance(1000)
    expect([yield* outcomeOf(load), (yield* loader.stats).idle]).toEqual(["v1", true])
  })

  scenario("is not overwritten by a load whose read began before a prime", function* ({ cache, db, loader }) {
    yield* cache.stall
    const [load, prime] = [yield* start(loader.load(1)), yield* start(loader.prime(1, "primed"))]
    yield* Effect.andThen(cache.recover, Fiber.joinAll([load, prime]))
    expect([db.calls, yield* loader.load(1)]).toEqual([[[1]], "primed"])
  })

  scenario("does not hold up complete or clear", function* ({ cache, loader }) {
    yield* cache.stall
    const loads = [yield* start(loader.load(1)), yield* start(loader.load(2))]
    yield* Effect.andThen(loader.complete(1, Exit.succeed("pushed")), loader.clear)
    expect([yield* Effect.forEach(loads, outcomeOf), yield* timers]).toEqual([["pushed", "Cancelled"], 0])
  })

  scenario("gets an invalidation even if its caller leaves", function* ({ cache, db, loader }) {
    yield* Effect.andThen(loader.load(1), cache.stall)
    yield* Fiber.interrupt(yield* start(loader.invalidate(1)))
    yield* Effect.all([cache.recover, settle, loader.load(1)])
    expect(db.calls).toHaveLength(2)
  })

  it.effect("that is slow to refuse costs one load that time, and the next ones nothing", () =>
    Effect.gen(function* () {
      const read = () => Effect.delay(Effect.fail("refused"), 400)
      const loader = yield* Effect.provideService(loaderOn(backend()), Cache.Cache, { namespace: () => ({ read }) })
      const first = yield* start(loader.load(1))
      yield* advance(400)
      expect([yield* outcomeOf(first), isWaiting(yield* start(loader.load(2)))]).toEqual(["v1", false])
    }).pipe(Effect.provide(logs.layer))
  )

  it.effect("that throws or answers nonsense fails no load", () =>
    Effect.gen(function* () {
      const throwing = () => {
        throw new Error("store")
      }
      for (const namespace of [
        { read: throwing },
        { read: () => Effect.succeed([]) },
        { read: () => Effect.succeed([null]) },
        { read: () => Effect.succeed([{}]), write: throwing, peek: throwing },
        { immediate: { get: throwing, set: throwing } }
      ]) {
        const context = Context.make(Cache.Cache, { namespace: () => namespace })
        expect(yield* (yield* Effect.provideContext(loaderOn(backend()), context)).load(1)).toBe("v1")
      }
    }).pipe(Effect.provide(logs.layer))
  )
})

describe("the adapter", () => {
  /** A Map whose `set` lands only when its gate opens. */
  const slowToSet = () => {
    const map = new Map()
    const { open, opened } = gate()
    const set = (key, value) => opened.then(() => map.set(key, value))
    return {
      map,
      open,
      store: { get: (key) => map.get(key), set, delete: (key) => map.delete(key), clear: () => map.clear() }
    }
  }

  for (const change of ["invalidate", "invalidateAll"]) {
    it.effect(`${change} waits for a write that is under way`, () =>
      Effect.gen(function* () {
        const { map, open, store } = slowToSet()
        const loader = yield* Effect.provide(loaderOn(backend()), Layers.cacheAdapter(store))
        yield* start(loader.load(1))
        const invalidation = yield* start(change === "invalidate" ? loader.invalidate(1) : loader.invalidateAll)
        expect(isWaiting(invalidation)).toBe(true)
        open()
        yield* Effect.andThen(Fiber.join(invalidation), settle)
        expect(map.size).toBe(0)
      })
    )
  }

  it.effect("undoes a write that lands after its timeout", () =>
    Effect.gen(function* () {
      const { map, open, store } = slowToSet()
      const layer = Layer.merge(Layers.cacheAdapter(store, { timeout: 50 }), logSink().layer)
      const loader = yield* Effect.provide(loaderOn(backend()), layer)
      yield* Effect.all([start(loader.load(1)), advance(50), loader.invalidate(1)])
      open()
      yield* settle
      expect(map.size).toBe(0)
    })
  )

  it.effect("leaves a Map's other entries alone on invalidateAll", () =>
    Effect.gen(function* () {
      const map = new Map([
        ["theirs", 1],
        [2, 2]
      ])
      const loader = yield* Effect.provide(loaderOn(backend()), Layers.cacheAdapter(map))
      yield* Effect.andThen(loader.load(1), loader.invalidateAll)
      expect([...map.keys()]).toEqual(["theirs", 2])
    })
  )

  it.effect("a value that its schema refuses is answered, not stored, and spares its neighbours", () =>
    Effect.gen(function* () {
      const db = backend((keys) => keys)
      const layer = Layer.merge(Layers.cacheAdapter(new Map()), logSink().layer)
      const loader = yield* Effect.provide(loaderOn(db, { schema: Schema.String }), layer)
      expect([yield* loader.loadMany(["a", 1]), yield* loader.loadMany(["a", 1])]).toEqual([
        ["a", 1],
        ["a", 1]
      ])
      expect(db.calls).toEqual([["a", 1], [1]])
      expect((yield* outcome(loader.prime("b", 2))).error._tag).toBe("CacheError")
    })
  )
})

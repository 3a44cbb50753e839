// How a loader treats a store that gives leases. The store is scripted, so that time can be exact.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber } from "effect"
import { Cache, Loader, Window } from "effect-batchloader"
import { advance, backend, isWaiting, outcomeOf, settle, start, timers } from "../support/effect.ts"

const HELD = { lease: "theirs", heldElsewhere: { retryIn: 10, giveUpAfter: 100 } }

const scenario = (name, body, options = {}) =>
  it.effect(name, () =>
    Effect.gen(function* () {
      const db = backend()
      const store = { says: HELD, copy: undefined, reads: [], writes: [], released: [] }
      const record = (list) => (items) => Effect.sync(() => void list.push(...items))
      const namespace = {
        read: (keys) => Effect.sync(() => (store.reads.push([...keys]), keys.map(() => store.says))),
        write: record(store.writes),
        release: record(store.released),
        peek: () => store.copy
      }
      const make = Loader.make({ name: "test", run: db.run, cache: { staleFor: 1000 }, ...options })
      const loader = yield* Effect.provideService(make, Cache.Cache, { namespace: () => namespace })
      yield* Effect.fnUntraced(body)({ db, loader, store })
      yield* settle
      expect([(yield* loader.stats).idle, yield* timers]).toEqual([true, 0])
    })
  )

describe("while another process holds the lease", () => {
  scenario("loads look again together, and take the value when it comes", function* ({ db, loader, store }) {
    const loads = [yield* start(loader.load("a")), yield* start(loader.loadMany(["a", "b"]))]
    store.says = { entry: { value: "theirs", freshUntil: Infinity } }
    yield* advance(10)
    expect(yield* Fiber.joinAll(loads)).toEqual(["theirs", ["theirs", "theirs"]])
    expect([store.reads.slice(2), db.calls]).toEqual([[["a", "b"]], []])
  })

  scenario("a load waits for a bounded time, and does not store its own fetch", function* ({ loader, store }) {
    const load = yield* start(loader.load("a"))
    for (let waited = 0; waited < 100; waited += 10) {
      expect(isWaiting(load)).toBe(true)
      yield* advance(10)
    }
    expect([yield* outcomeOf(load), store.writes, store.released]).toEqual(["va", [], []])
  })

  scenario("a load can leave, be completed or be cleared", function* ({ db, loader }) {
    const loads = yield* Effect.forEach(["a", "b", "c"], (key) => start(loader.load(key)))
    yield* Effect.all([Fiber.interrupt(loads[0]), loader.complete("b", Exit.succeed("pushed")), loader.clear])
    expect([yield* Effect.forEach(loads, outcomeOf), db.calls]).toEqual([["interrupted", "pushed", "Cancelled"], []])
  })

  scenario(
    "flush ends the wait, as it ends a window",
    function* ({ loader }) {
      const load = yield* start(loader.load("a"))
      expect([yield* loader.flush, yield* outcomeOf(load)]).toEqual([{ succeeded: 1, failed: 0 }, "va"])
    },
    { window: Window.manual }
  )
})

scenario("an entry that comes with no lease is fresh, whatever this clock says", function* ({ db, loader, store }) {
  store.says = { entry: { value: "just in time", freshUntil: -1 } }
  expect(yield* loader.load("a")).toBe("just in time")
  yield* settle
  expect([db.calls, store.writes]).toEqual([[], []])
})

scenario("a stale entry is refreshed under its lease", function* ({ loader, store }) {
  store.says = { entry: { value: "old", freshUntil: -1 }, lease: "mine" }
  expect(yield* loader.load("a")).toBe("old")
  yield* settle
  expect([store.writes, store.released]).toMatchObject([[{ key: "a", value: "va", lease: "mine" }], []])
})

scenario("a lease goes back when its fetch fails or its caller leaves", function* ({ db, loader, store }) {
  store.says = { lease: "mine" }
  db.answer = () => Effect.fail("down")
  yield* Effect.flip(loader.load("a"))
  db.holding = true
  yield* Effect.andThen(Fiber.interrupt(yield* start(loader.load("b"))), settle)
  expect(store.released.map(({ key }) => key)).toEqual(["a", "b"])
})

scenario("a local copy answers only while it is fresh", function* ({ loader, store }) {
  store.copy = { value: "copy", freshUntil: 50 }
  store.says = { entry: { value: "remote", freshUntil: Infinity } }
  expect([yield* loader.load("a"), store.reads]).toEqual(["copy", []])
  expect(yield* Effect.andThen(advance(50), loader.load("a"))).toBe("remote")
})

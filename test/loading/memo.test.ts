import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Layer, Result, Scope } from "effect"
import { Batcher, Dedupe, Layers, Loader } from "effect-batchloader"
import { backend, heldBackend, outcome, outcomeOf, settle, start, together } from "../support/effect.ts"

/** Each call of `run` gives new values, so a value shows which read it came from. */
const counting = (make = backend) => {
  const db = make((keys) => keys.map((key) => `${key}.${db.calls.length}`))
  return db
}

describe("Loader.withMemo", () => {
  it.effect("remembers a request's values for that request alone", () =>
    Effect.gen(function* () {
      const users = yield* Loader.make({ run: counting().run })
      const request = Loader.withMemo(Effect.all([users.load("a"), users.load("a")]))
      expect(yield* request).toEqual(["a.1", "a.1"])
      expect(yield* request).toEqual(["a.2", "a.2"])
      expect(yield* Effect.all([users.load("a"), users.load("a")])).toEqual(["a.3", "a.4"])
      expect(yield* users.stats).toMatchObject({ hits: 2, misses: 4, idle: true })
    })
  )

  it.effect("leaves batches and fetches shared between requests", () =>
    Effect.gen(function* () {
      const db = counting()
      const users = yield* Loader.make({ run: db.run })
      yield* together(
        [
          ["a", "b"],
          ["b", "c"]
        ].map((keys) => Loader.withMemo(Effect.andThen(users.loadMany(keys), users.load("b"))))
      )
      expect(db.calls).toEqual([["a", "b", "c"]])
    })
  )

  it.effect("covers every way to load, child fibers, and each loader apart", () =>
    Effect.gen(function* () {
      const db = counting()
      const users = yield* Loader.make({ run: db.run })
      const posts = yield* Loader.each({ run: (key: string) => Effect.succeed(`post ${key}`) })
      yield* Effect.gen(function* () {
        yield* Fiber.join(yield* Effect.forkChild(users.load("a")))
        expect(yield* posts.load("a")).toBe("post a")
        expect(yield* users.loadMany(["a", "b"])).toEqual(["a.1", "b.2"])
        expect(yield* users.loadEach(["b", "c"])).toEqual([Result.succeed("b.2"), Result.succeed("c.3")])
        expect(yield* users.load("c")).toBe("c.3")
      }).pipe(Loader.withMemo)
      expect(db.calls).toEqual([["a"], ["b"], ["c"]])
    })
  )

  it.effect("starts empty inside another, which it leaves as it was", () =>
    Effect.gen(function* () {
      const users = yield* Loader.make({ run: counting().run })
      const load = users.load("a")
      expect(yield* Loader.withMemo(Effect.all([load, Loader.withMemo(load), load]))).toEqual(["a.1", "a.2", "a.1"])
    })
  )

  it.effect("remembers no failure", () =>
    Effect.gen(function* () {
      const db = backend(() => [db.calls.length === 1 ? Batcher.fail("down") : "up"])
      const users = yield* Loader.make({ run: db.run })
      const load = outcome(users.load("a"))
      expect(yield* Loader.withMemo(Effect.all([load, load, load]))).toEqual([{ error: "down" }, "up", "up"])
      expect(db.calls).toHaveLength(2)
    })
  )

  it.effect("is reached by an invalidation from outside the request, and by a prime from inside", () =>
    Effect.gen(function* () {
      const users = yield* Loader.make({ run: counting().run })
      const invalidation = yield* Effect.forkChild(Effect.andThen(settle, users.invalidate("a")))
      yield* Effect.gen(function* () {
        expect(yield* users.loadMany(["a", "b"])).toEqual(["a.1", "b.1"])
        yield* Fiber.join(invalidation)
        expect(yield* users.loadMany(["a", "b"])).toEqual(["a.2", "b.1"])
        yield* users.prime("b", "primed")
        expect(yield* users.load("b")).toBe("primed")
      }).pipe(Loader.withMemo)
      expect(yield* users.load("b")).toBe("b.3")
    })
  )

  it.effect("lets a caller leave, which stops a fetch that nobody else waits for", () =>
    Effect.gen(function* () {
      const db = counting(heldBackend)
      const users = yield* Loader.make({ run: db.run })
      const first = yield* start(Loader.withMemo(users.load("a")))
      const second = yield* start(Loader.withMemo(users.loadMany(["a"])))
      yield* Fiber.interrupt(first)
      yield* settle
      expect(db.interrupted).toEqual([])
      yield* Fiber.interrupt(second)
      yield* settle
      expect(db.interrupted).toEqual([0])
    })
  )

  it.effect("is over when its effect ends, also for a fiber that lives on", () =>
    Effect.gen(function* () {
      const users = yield* Loader.make({ run: counting().run })
      const twice = Effect.all([users.load("a"), users.load("a")])
      const request = Effect.andThen(users.load("a"), Effect.forkDetach(Effect.andThen(settle, twice)))
      expect(yield* outcomeOf(yield* Loader.withMemo(request))).toEqual(["a.2", "a.3"])
    })
  )

  it.effect("answers nothing for a loader that is closed", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const users = yield* Scope.provide(Loader.make({ run: counting().run }), scope)
      yield* users.load("a")
      yield* Scope.close(scope, Exit.void)
      expect(yield* outcome(users.load("a"))).toBe("Closed")
      expect(yield* outcome(users.loadMany(["a"]))).toBe("Closed")
    }).pipe(Loader.withMemo)
  )

  it.effect("still finds a run that asks for its own key", () =>
    Effect.gen(function* () {
      const users = yield* Loader.each({ run: (key) => Loader.withMemo(users.load(key)) })
      expect(yield* outcome(users.load("a"))).toBe("Cycle")
    })
  )

  const services = {
    loader: (run) => Effect.map(Loader.each({ run }), ({ load }) => load),
    batcher: (run) => Effect.map(Batcher.make({ run: (keys) => Effect.forEach(keys, run) }), ({ submit }) => submit),
    "later slot": (run) =>
      Effect.map(
        Batcher.make({ run: (keys) => Effect.succeed(keys.map((key) => Batcher.later(run(key)))) }),
        ({ submit }) => submit
      ),
    dedupe: (run) => Effect.map(Dedupe.make({ run }), ({ call }) => call)
  }
  for (const [kind, build] of Object.entries(services)) {
    it.effect(`is never seen by the run of a ${kind}, even one that was built inside it`, () =>
      Effect.gen(function* () {
        const users = yield* Loader.make({ run: counting().run })
        const call = yield* build(users.load)
        expect(yield* Effect.all([users.load("a"), call("a"), users.load("a")])).toEqual(["a.1", "a.2", "a.1"])
      }).pipe(Loader.withMemo)
    )
  }

  it.effect("works around or inside the Layer of a loader with a cache", () =>
    Effect.gen(function* () {
      class Users extends Context.Service<Users, Loader.Loader<string, string>>()("Users") {}
      const live = Layers.loader(Users, { name: "users", run: counting().run, cache: {} })
      const twice = Users.use((users) => Effect.all([users.load("a"), users.load("a")]))
      const provide = Effect.provide(Layer.provide(live, Layers.cacheNone))
      expect(yield* twice.pipe(Loader.withMemo, provide)).toEqual(["a.1", "a.1"])
      expect(yield* twice.pipe(provide, Loader.withMemo)).toEqual(["a.2", "a.2"])
    })
  )
})

// Answers as they come. Each slot waits for a gate that the test opens.
import { it as effectIt } from "@effect/vitest"
import { Context, Deferred, Effect, Fiber, Layer, Schedule, Stream } from "effect"
import { Batcher, Layers, Loader } from "effect-batchloader"
import { createBatcher, createLoader, fromLayer } from "effect-batchloader/promise"
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from "vitest"
import * as fibers from "../support/effect.ts"
import { gate, outcome, settle } from "../support/promise.ts"

/** Builds a service whose `run` gives promises in slots, and in Effect code `Batcher.later` in their place. */
const faces = {
  Promise: async (kind, { retries, ...options }) => {
    const retry = retries && { times: retries, delay: 0 }
    const service = (kind === "loader" ? createLoader : createBatcher)({ ...options, retry })
    onTestFinished(() => (service.clear(), service.close()))
    return service
  },
  Effect: async (kind, { onError, retries, run, ...options }) => {
    const slotOf = (slot) => {
      if (slot instanceof Error) return Batcher.fail(slot)
      if (!(slot instanceof Promise)) return slot
      const settled = slot.then(
        (value) => (value instanceof Error ? Effect.fail(value) : Effect.succeed(value)),
        Effect.fail
      )
      return Batcher.later(Effect.flatten(Effect.promise(() => settled)))
    }
    const key = Context.Service("service")
    const layer = (kind === "loader" ? Layers.loader : Layers.batcher)(key, {
      ...options,
      run: (items, batch) =>
        Effect.tryPromise({ try: async () => (await run(items, batch)).map(slotOf), catch: (error) => error }),
      retry: retries && Schedule.recurs(retries),
      onError: onError && ((_cause, items) => void onError(undefined, items))
    })
    const app = fromLayer(Layer.provide(layer, Layers.cacheMemory()))
    const service = await app[kind](key)
    onTestFinished(() => (service.clear(), app.close()))
    return service
  }
}

/** A `run` with a promise in each slot. `open` and `fail` settle an item's latest, and let all that follows happen. */
const slots = () => {
  const calls: Array<Array<string>> = []
  const gates = new Map()
  const run = (items) => (calls.push([...items]), items.map((item) => gates.set(item, gate()).get(item).opened))
  return {
    calls,
    gates,
    run,
    open: (item, value: unknown = item.toUpperCase()) => (gates.get(item).open(value), settle()),
    fail: (item, error: unknown = "down") => (gates.get(item).fail(error), settle())
  }
}

/** Calls for each item, and keeps the outcomes as they come. */
const asking = async (call, items, outcomes = {}) => {
  for (const item of items) void outcome(call(item)).then((result) => (outcomes[item] = result))
  await settle()
  return outcomes
}

const withFakeTimeouts = () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance", "hrtime", "Date"] })
  onTestFinished(() => void vi.useRealTimers())
  return async (millis) => (await vi.advanceTimersByTimeAsync(millis), settle())
}

const unhandled: Array<unknown> = []
const noteUnhandled = (error) => unhandled.push(error)
beforeEach(() => void process.on("unhandledRejection", noteUnhandled))
afterEach(async () => {
  await settle()
  process.off("unhandledRejection", noteUnhandled)
  expect(unhandled.splice(0)).toEqual([])
})

describe.each(Object.entries(faces))("answers as they come, in %s code", (_face, build) => {
  describe.each([
    ["batcher", "submit", "submitAll"],
    ["loader", "load", "loadMany"]
  ])("from a %s", (kind, one, many) => {
    it("reach each caller when its own slot settles", async () => {
      const db = slots()
      const service = await build(kind, { run: db.run })
      const outcomes = await asking(service[one], ["a", "b", "c", "d"])
      await db.open("c")
      expect(outcomes).toEqual({ c: "C" })
      await db.fail("a")
      expect(outcomes).toEqual({ a: { error: "down" }, c: "C" })
      const absent = new Error("absent")
      await db.open("d", absent)
      await db.open("b", null)
      expect(outcomes).toEqual({ a: { error: "down" }, b: null, c: "C", d: { error: absent } })
      expect(service.stats()).toMatchObject({ idle: true, running: 0 })
    })

    it("do not hold up the plain values and errors beside them", async () => {
      const db = slots()
      const absent = new Error("absent")
      const service = await build(kind, { run: () => ["A", ...db.run(["b"]), absent] })
      expect(await asking(service[one], ["a", "b", "c"])).toEqual({ a: "A", c: { error: absent } })
    })

    it("are values, in input order, for a call with many items", async () => {
      const service = await build(kind, { run: async (items) => items.map(async (item) => item * 2) })
      expect(await service[many]([1, 2, 3])).toEqual([2, 4, 6])
    })

    it("hold the batch's turn, and a flush, until the last", async () => {
      const db = slots()
      const service = await build(kind, { run: db.run, maxSize: 2, concurrency: 1 })
      await asking(service[one], ["a", "b", "c"])
      const flushes = await asking(() => service.flush(), ["flush"])
      await db.open("a")
      expect([db.calls, service.stats().running]).toEqual([[["a", "b"]], 1])
      await db.fail("b")
      expect([db.calls, flushes]).toEqual([[["a", "b"], ["c"]], {}])
      await db.open("c")
      expect(flushes).toEqual({ flush: { succeeded: 2, failed: 1 } })
    })

    it("that are late time out alone, counted from the start of run, and free the turn", async () => {
      const advance = withFakeTimeouts()
      const db = slots()
      const service = await build(kind, { run: db.run, maxSize: 2, concurrency: 1, timeout: 1000 })
      const outcomes = await asking(service[one], ["a", "b", "c"])
      await advance(900)
      await db.open("a")
      expect(outcomes).toEqual({ a: "A" })
      await advance(101)
      expect([outcomes, db.calls.at(-1)]).toEqual([{ a: "A", b: "RunTimeout" }, ["c"]])
      await db.fail("b")
      expect(service.stats().running).toBe(1)
    })

    it("that fail go again together, without those that were answered", async () => {
      const advance = withFakeTimeouts()
      const db = slots()
      const service = await build(kind, { run: db.run, retries: 1 })
      const outcomes = await asking(service[one], ["a", "b", "c"])
      await db.fail("a")
      await db.open("b")
      expect(outcomes).toEqual({ b: "B" })
      await db.fail("c")
      await advance(1)
      await db.open("a")
      await db.fail("c", "still down")
      await advance(1)
      expect(outcomes).toEqual({ a: "A", b: "B", c: { error: "still down" } })
      expect(db.calls).toEqual([
        ["a", "b", "c"],
        ["a", "c"]
      ])
    })

    it("that timed out go again, and their first slot answers nobody", async () => {
      const advance = withFakeTimeouts()
      const db = slots()
      const service = await build(kind, { run: db.run, retries: 1, timeout: 1000 })
      const outcomes = await asking(service[one], ["a", "b"])
      const first = db.gates.get("b")
      await db.open("a")
      await advance(1001)
      await advance(1)
      first.open("too late")
      await settle()
      await db.open("b")
      expect([outcomes, db.calls]).toEqual([{ a: "A", b: "B" }, [["a", "b"], ["b"]]])
    })

    it("that fail alone are not halved, while a run that fails whole is", async () => {
      const calls: Array<Array<string>> = []
      const run = (items) => {
        calls.push([...items])
        if (items.includes("poison")) throw "poisoned"
        return items.map(async (item) => (item === "bad" ? Promise.reject("refused") : item))
      }
      const service = await build(kind, { run, isolate: true })
      const outcomes = await asking(service[one], ["a", "bad", "b", "poison"])
      await service.flush()
      await settle()
      expect(outcomes).toEqual({ a: "a", bad: { error: "refused" }, b: "b", poison: { error: "poisoned" } })
      expect(calls).toEqual([["a", "bad", "b", "poison"], ["a", "bad"], ["b", "poison"], ["b"], ["poison"]])
    })

    it("go on for the others when one caller leaves, and are given up when all have", async () => {
      const db = slots()
      const service = await build(kind, { run: db.run })
      const controllers = { a: new AbortController(), b: new AbortController(), c: new AbortController() }
      const outcomes = await asking((item) => service[one](item, controllers[item]), ["a", "b", "c"])
      controllers.a.abort("gone")
      await db.fail("a")
      await db.open("b")
      expect(service.stats().running).toBe(1)
      controllers.c.abort("gone")
      await settle()
      expect([outcomes, service.stats().idle]).toEqual([{ a: { error: "gone" }, b: "B", c: { error: "gone" } }, true])
      await db.fail("c")
    })

    it("do not hold the turn for a slot that nobody waits for", async () => {
      const db = slots()
      const service = await build(kind, { run: db.run })
      const controller = new AbortController()
      await asking((item) => service[one](item, item === "a" ? controller : {}), ["a", "b"])
      controller.abort("gone")
      await db.open("b")
      expect(service.stats().idle).toBe(true)
      await db.fail("a")
    })

    it("are cancelled by clear, but for those that came", async () => {
      const db = slots()
      const service = await build(kind, { run: db.run })
      const outcomes = await asking(service[one], ["a", "b"])
      await db.open("a")
      service.clear()
      await db.fail("b")
      expect([outcomes, service.stats().idle]).toEqual([{ a: "A", b: "Cancelled" }, true])
    })

    it("leave no rejection unhandled in an answer of the wrong length, or in one that comes after a timeout", async () => {
      const advance = withFakeTimeouts()
      const short = await build(kind, { run: () => [Promise.reject("down")] })
      expect(await asking(short[one], ["a", "b"])).toEqual({ a: "BadResult", b: "BadResult" })
      const held = gate()
      const slow = await build(kind, { run: () => held.opened.then(() => [Promise.reject("down")]), timeout: 10 })
      const outcomes = await asking(slow[one], ["a"])
      await advance(11)
      held.open()
      expect(outcomes).toEqual({ a: "RunTimeout" })
    })
  })

  it("that fail a pushed item reach onError, and count in the batch's event", async () => {
    const db = slots()
    const [failed, events] = [[], []]
    const batcher = await build("batcher", {
      run: db.run,
      onError: (_error, items) => failed.push(...items),
      onEvent: (event) => void events.push(event)
    })
    await batcher.pushAll(["a", "b", "c"])
    await settle()
    await db.fail("a")
    await db.open("b")
    await db.fail("c")
    expect(failed).toEqual(["a", "c"])
    expect(events).toContainEqual(expect.objectContaining({ _tag: "BatchSucceeded", size: 3, failed: 2 }))
  })

  describe("with a cache", () => {
    const cached = { name: "users", cache: {} }

    it("are stored each as it comes, and a rejection is not", async () => {
      const db = slots()
      const users = await build("loader", { run: db.run, ...cached })
      await asking(users.load, ["a", "b", "c"])
      await db.open("a")
      await db.fail("b")
      const again = await asking(users.load, ["a", "b", "c"])
      expect([again, db.calls]).toEqual([{ a: "A" }, [["a", "b", "c"], ["b"]]])
      await db.open("b")
      await db.open("c")
      expect([again, await users.loadMany(["a", "b", "c"])]).toEqual([{ a: "A", b: "B", c: "C" }, ["A", "B", "C"]])
    })

    it("give ttl the value, and errorTtl the rejection", async () => {
      const db = slots()
      const ttl = vi.fn(() => 60_000)
      const users = await build("loader", { run: db.run, name: "users", cache: { ttl, errorTtl: "1 minute" } })
      await asking(users.load, ["a", "b"])
      await db.open("a")
      await db.fail("b")
      expect([await outcome(users.load("b")), ttl.mock.calls, db.calls.length]).toEqual([{ error: "down" }, [["A"]], 1])
    })

    it.each([
      ["invalidate", (users) => users.invalidate("a"), "new"],
      ["invalidateAll", (users) => users.invalidateAll(), "new"],
      ["prime", (users) => users.prime("a", "primed"), "primed"]
    ])("are neither joined nor stored after %s", async (_name, change, expected) => {
      const db = slots()
      const users = await build("loader", { run: db.run, ...cached })
      const before = await asking(users.load, ["a", "b"])
      const old = db.gates.get("a")
      await change(users)
      const after = await asking(users.load, ["a"])
      if (expected === "new") await db.open("a", "new")
      old.open("old")
      await settle()
      expect([before, after, await users.load("a")]).toEqual([{ a: "old" }, { a: expected }, expected])
    })

    it("lose to complete", async () => {
      const db = slots()
      const users = await build("loader", { run: db.run, ...cached })
      const outcomes = await asking(users.load, ["a", "b"])
      users.complete("a", "given")
      await db.fail("a")
      await db.open("b")
      expect([outcomes, users.stats().idle]).toEqual([{ a: "given", b: "B" }, true])
    })
  })
})

describe("a promise in a slot", () => {
  it("may be any thenable, and one whose then throws fails alone", async () => {
    const query = (value) => ({ then: (resolve) => resolve(value) })
    const broken = {
      then() {
        throw "broken"
      }
    }
    const batcher = createBatcher({ run: () => [query("A"), broken, query(query("C"))] })
    expect(await asking(batcher.submit, ["a", "b", "c"])).toEqual({ a: "A", b: { error: "broken" }, c: "C" })
  })

  it("has run's signal aborted when it is late, and not when it comes", async () => {
    const advance = withFakeTimeouts()
    const db = slots()
    const signals: Array<AbortSignal> = []
    const batcher = createBatcher({ run: (items, { signal }) => (signals.push(signal), db.run(items)), timeout: 10 })
    await asking(batcher.submit, ["a", "b"])
    await db.open("a")
    await db.open("b")
    await asking(batcher.submit, ["c"])
    await advance(11)
    expect(signals.map(({ reason }) => reason?.reason._tag)).toEqual([undefined, "RunTimeout"])
  })

  it("is waited for by close", async () => {
    const db = slots()
    const batcher = createBatcher({ run: db.run })
    const outcomes = await asking(batcher.submit, ["a"])
    await asking(batcher.close, ["closed"], outcomes)
    expect(outcomes).toEqual({})
    await db.open("a")
    expect(Object.keys(outcomes)).toEqual(["a", "closed"])
  })
})

describe("Batcher.later", () => {
  const { advance, outcome, outcomeOf, settle, start, timers, together } = fibers
  const laterRun = (effectOf) => (items) => Effect.succeed(items.map((item) => Batcher.later(effectOf(item))))

  effectIt.effect("runs its effects at once, with the services of the place where the batcher was built", () =>
    Effect.gen(function* () {
      const Place = Context.Service("Place")
      const run = laterRun((seconds) => Effect.delay(Place, seconds * 1000))
      const batcher = yield* Effect.provideService(Batcher.make({ run }), Place, "built")
      const caller = yield* start(Effect.provideService(batcher.submitAll([3, 2, 3]), Place, "called"))
      yield* advance(3000)
      expect([yield* outcomeOf(caller), yield* timers]).toEqual([["built", "built", "built"], 0])
    })
  )

  effectIt.effect("keeps a failure, a defect and an interruption to their own item", () =>
    Effect.gen(function* () {
      const effects = [Effect.fail("down"), Effect.die("bug"), Effect.interrupt, Effect.succeed("fine")]
      const batcher = yield* Batcher.make({ run: laterRun((index) => effects[index]) })
      expect(yield* together(effects.map((_, index) => outcome(batcher.submit(index))))).toEqual([
        { error: "down" },
        { defect: "bug" },
        "Cancelled",
        "fine"
      ])
    })
  )

  effectIt.effect("fails its own item with a clear error when it is given no effect", () =>
    Effect.gen(function* () {
      for (const mistake of [Promise.resolve(1), () => Effect.succeed(1), undefined]) {
        const batcher = yield* Batcher.make({ run: laterRun(() => mistake) })
        expect((yield* outcome(batcher.submit(1))).defect?.message).toMatch(/Batcher\.later.*an Effect/)
      }
    })
  )

  for (const ending of ["timeout", "leaving", "clear"]) {
    effectIt.effect(`is interrupted by ${ending}, and holds the turn to clean up only within the timeout`, () =>
      Effect.gen(function* () {
        const [interrupted, cleaned] = [[], yield* Deferred.make()]
        const work = (item) =>
          item === "fast"
            ? Effect.succeed(item)
            : Effect.onInterrupt(Effect.never, () => (interrupted.push(item), Deferred.await(cleaned)))
        const batcher = yield* Batcher.make({ run: laterRun(work), timeout: 1000, concurrency: 1 })
        const caller = yield* start(batcher.submitAll(["fast", "slow"]))
        yield* { timeout: advance(1000), leaving: Fiber.interrupt(caller), clear: batcher.clear }[ending]
        const next = yield* start(batcher.submit("fast"))
        // A timeout frees the turn at once.
        expect([interrupted, fibers.isWaiting(next)]).toEqual([["slow"], ending !== "timeout"])
        yield* Deferred.succeed(cleaned, undefined)
        yield* settle
        expect([yield* outcomeOf(next), yield* timers]).toEqual(["fast", 0])
      })
    )
  }

  effectIt.effect("that asks for its own key is a cycle, and may ask for a key that its batch has answered", () =>
    Effect.gen(function* () {
      const run = laterRun((key) =>
        key === "leaf" ? Effect.succeed(key) : Effect.delay(users.load(key === "self" ? key : "leaf"), 1)
      )
      const users = yield* Loader.make({ run })
      const caller = yield* start(together(["self", "leaf", "parent"].map((key) => outcome(users.load(key)))))
      yield* advance(1)
      expect(yield* outcomeOf(caller)).toEqual(["Cycle", "leaf", "leaf"])
    })
  )

  effectIt.effect("keeps a stream in order", () =>
    Effect.gen(function* () {
      const batcher = yield* Batcher.make({ run: laterRun((millis) => Effect.delay(Effect.succeed(millis), millis)) })
      const caller = yield* start(Stream.make(30, 10, 20).pipe(Batcher.through(batcher), Stream.runCollect))
      yield* advance(30)
      expect(yield* outcomeOf(caller)).toEqual([30, 10, 20])
    })
  )
})

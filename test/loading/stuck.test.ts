// Guarantee 11, for loaders and Dedupes.
import { Effect, Exit, Scope } from "effect"
import { Cache, Dedupe, Limiter, Loader } from "effect-batchloader"
import { describe, expect, it } from "vitest"
import { consoleLines } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { outcome } from "../support/promise.ts"
import { build, FACES, loadersOf, thrower, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const DEPTH = 2000

describe("a chain of 2,000 calls, each made by the run of the last, gives its value and leaves the service usable", () => {
  const inEffect = {
    "an each-loader": (step) => Loader.each({ run: step }),
    "a cached each-loader": (step) => Loader.each({ name: "chain", cache: {}, run: step }),
    "a loader": (step) => Loader.make({ run: (keys) => Effect.forEach(keys, step) }),
    "a loader behind a limiter": (step) =>
      Effect.flatMap(Limiter.make({ concurrency: 2 * DEPTH }), (limiter) => Loader.each({ limiter, run: step })),
    "a Dedupe": (step) => Dedupe.make({ run: step })
  }

  it.each(Object.entries(inEffect))("in Effect code, on %s", async (_kind, make) => {
    const program = Effect.gen(function* () {
      const service = yield* make((n) => (n === 0 ? Effect.succeed(0) : Effect.map(call(n - 1), (sum) => sum + 1)))
      const call = service.load ?? service.call
      return [yield* call(DEPTH), yield* call(3), (yield* service.stats).idle]
    }).pipe(Effect.scoped, Effect.provideService(Cache.Cache, Cache.memory()))
    expect(await virtualTime().finish(Effect.runPromise(program))).toEqual([DEPTH, 3, true])
  })

  describe.each(FACES)("%s, with async functions", (_, face) => {
    it.each(["createEachLoader", "createDedupe"])("on %s", async (create) => {
      const time = virtualTime()
      const service = face[create]({ run: async (n) => (n === 0 ? 0 : 1 + (await call(n - 1))) })
      const call = service.load ?? service.call
      expect([await time.finish(call(DEPTH)), await time.finish(call(3)), service.stats().idle]).toEqual([
        DEPTH,
        3,
        true
      ])
    })

    it("across a Dedupe for each link", async () => {
      const call = (n) => face.createDedupe({ run: async () => (n === 0 ? 0 : 1 + (await call(n - 1))) }).call(n)
      expect(await virtualTime().finish(call(DEPTH))).toBe(DEPTH)
    })
  })
})

describe.each(FACES)("%s", (_, face) => {
  it.each(["createEachLoader", "createDedupe"])("%s lets go of a deep chain whose caller leaves", async (create) => {
    const [time, controller] = [virtualTime(), new AbortController()]
    const service = face[create]({ run: (n, { signal }) => (n === 0 ? sleep(1000) : call(n - 1, { signal })) })
    const call = service.load ?? service.call
    const answer = outcome(call(DEPTH, { signal: controller.signal }))
    await time.settle()
    expect(service.stats().running).toBe(DEPTH + 1)
    controller.abort("left")
    await time.settle()
    expect([await answer, service.stats().idle]).toEqual([{ error: "left" }, true])
  })

  describe("one call is not timed out while its own keys keep getting turns", () => {
    const limits = { rate: { limit: 10, per: "1 second" } }

    it.each([
      ["no cache", {}],
      ["a cache", { name: "keys", cache: { store: new Map() } }],
      ["a wait for room", { capacity: 50 }]
    ])("with %s", async (_with, options) => {
      const time = virtualTime()
      const loader = face.createEachLoader({ ...limits, ...options, run: (key) => key })
      expect(await time.finish(outcome(loader.loadMany(range(1000))))).toEqual(range(1000))
      expect(time.now).toBeGreaterThan(90_000)
    })

    it("but a call that gets no turn behind it is", async () => {
      const time = virtualTime()
      const loader = face.createEachLoader({ ...limits, run: (key) => key })
      const many = outcome(loader.loadMany(range(1000)))
      expect([await time.finish(outcome(loader.load(-1))), time.now]).toEqual(["WaitTimeout", 60_000])
      expect(await time.finish(many)).toEqual(range(1000))
    })

    it("and so is one whose turns stop", async () => {
      const time = virtualTime()
      const run = (key) => sleep(key === 3 ? 1000 : 40)
      const loader = face.createEachLoader({ concurrency: 1, maxWait: 100, run })
      expect(await time.finish(outcome(loader.loadMany(range(10))))).toBe("WaitTimeout")
    })
  })

  describe("an option that is async by mistake gives an error that names it", () => {
    const naming = (option) => ({
      error: expect.objectContaining({ message: expect.stringMatching(new RegExp(`${option}.*(promise|async)`, "i")) })
    })

    describe.each(loadersOf(face))("on %s", (_kind, make) => {
      it.each([
        ["key", { key: async (key) => key }],
        ["partition", { partition: async () => 0 }],
        ["weight", { weight: { of: async () => 1, max: 5 } }]
      ])("%s", async (option, options) => {
        expect(await outcome(make(options, (key) => key).load(1))).toEqual(naming(option))
      })
    })

    it.each(["createLoaderById", "createGroupedLoader"])("id, on %s", async (create) => {
      const loader = face[create]({ run: (keys) => keys, id: async (row) => row })
      expect(await outcome(loader.load(1))).toEqual(naming("id"))
    })

    it("key, on a Dedupe", async () => {
      const dedupe = face.createDedupe({ run: (input) => input, key: async (input) => input })
      expect(await outcome(dedupe.call(1))).toEqual(naming("key"))
    })

    it("cache.ttl, which is logged, as a cache never fails a load", async () => {
      const [time, lines] = [virtualTime(), consoleLines()]
      const loader = face.createEachLoader({ name: "async ttl", cache: { ttl: async () => 5 }, run: (key) => key })
      expect(await time.finish(loader.load(1))).toBe(1)
      expect(lines.join()).toMatch(/ttl.*promise/is)
    })
  })
})

it.each([
  ["an each-loader", Loader.each({ run: (key) => Effect.as(Effect.sleep(1), key) })],
  ["a Dedupe", Dedupe.make({ run: (key) => Effect.as(Effect.sleep(1), key) })]
])("on %s, a caller whose handler throws disturbs no other caller of its key", async (_kind, make) => {
  const time = virtualTime()
  consoleLines()
  const program = Effect.gen(function* () {
    const service = yield* make
    const call = service.load ?? service.call
    thrower(call(1))
    return [yield* call(1), yield* call(1), (yield* service.stats).idle]
  })
  expect(await time.finish(Effect.runPromise(Effect.scoped(program)))).toEqual([1, 1, true])
})

it.each([
  ["invalidate", (loader) => loader.invalidate(1)],
  ["invalidateAll", (loader) => loader.invalidateAll],
  ["prime", (loader) => loader.prime(1, 1)]
])("a caller of %s whose handler throws holds up neither a flush nor closing", async (_method, change) => {
  const [time, scope] = [virtualTime(), Scope.makeUnsafe()]
  consoleLines()
  const make = Loader.each({ name: "keys", cache: {}, run: Effect.succeed })
  const loader = build(Effect.provideService(make, Cache.Cache, Cache.adapter(new Map())), scope)
  thrower(change(loader))
  const calls = [Effect.asVoid(loader.flush), Scope.close(scope, Exit.void)].map((call) => Effect.runPromise(call))
  expect(await time.finish(Promise.all(calls))).toEqual([undefined, undefined])
})

// In a consumer, requests do not mix, nothing stays stuck, and nothing is acknowledged before its slot has settled.
import { AsyncLocalStorage } from "node:async_hooks"
import { beforeEach, describe, expect, it, vi } from "@effect/vitest"
import { Context, Deferred, Effect, Schema } from "effect"
import { Batcher, DurableQueue } from "effect-batchloader"
import { memoryQueueStore } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { consoleLines, eventually, ioRedis, withEmptyRedis } from "../redis/cache-support.ts"
import { range, settle, start } from "../support/effect.ts"
import { gate } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { open } from "./effect-support.ts"
import { openQueue, reaches } from "./support.ts"

const storage = new AsyncLocalStorage()
const recorder = () => ({ info: vi.fn(), warn: vi.fn(), error: vi.fn() })
const fail = () => {
  throw new Error("a bug")
}
const turns = async () => {
  for (const _ of range(20)) await new Promise(setImmediate)
}

const suite = (makeStore) => {
  const opened = (options = {}) => openQueue(makeStore(), { logger: recorder(), ...options })

  it("run, isolate, onError and an abort see the context of their own consumer, whoever offers", async () => {
    const queue = storage.run("builder", opened)
    const seen = []
    for (const name of ["a", "b"]) {
      const see = (what) => seen.push([what, storage.getStore() === name || storage.getStore()])
      const run = async (items, { signal }) => {
        see("run")
        signal.addEventListener("abort", () => see("abort"))
        if (items.includes(3)) throw new Error("refused")
        if (items.includes(5)) await new Promise(() => {})
      }
      const options = { run, isolate: () => see("isolate") > 0, onError: () => see("onError") }
      storage.run(name, () =>
        queue.consume({ ...options, maxSize: 2, maxAttempts: 2, backoff: { delay: 1 }, timeout: 50, concurrency: 2 })
      )
    }
    for (const from of range(4)) await storage.run(`request ${from}`, () => queue.offerAll(range(2, from * 2)))
    await reaches(queue, { dead: 2 })
    expect(seen.filter(([, isOwn]) => isOwn !== true)).toEqual([])
    expect(new Set(seen.map(([what]) => what))).toEqual(new Set(["run", "isolate", "onError", "abort"]))
  })

  it.each([
    ["run", { run: (items) => items.includes("bad") && fail() }],
    ["onError", { onError: fail }],
    ["an async onError", { onError: async () => fail() }],
    ["isolate", { isolate: fail }],
    [
      "a slot that is read",
      { run: (items) => items.map((item) => item === "bad" && new Proxy({}, { has: fail, get: fail })) }
    ]
  ])("the next batch is handled after %s throws, and the logger too", async (_, options) => {
    const queue = opened({ logger: { info: fail, warn: fail, error: fail } })
    await queue.offerAll(["bad", "bad"])
    queue.consume({ run: (items) => items.includes("bad") && Promise.reject(new Error()), maxAttempts: 1, ...options })
    await reaches(queue, { dead: 2 })
    await queue.offer("good")
    await reaches(queue, { dead: 2 })
  })

  it("a promise in a slot is awaited, and a rejection fails its item alone", async () => {
    const [logger, slots] = [recorder(), [gate(), gate()]]
    const queue = opened({ logger })
    await queue.offerAll(range(3))
    const run = vi.fn(() => [slots[0].opened, slots[1].opened, "done"])
    queue.consume({ run, maxAttempts: 1 })
    await eventually(() => expect(run).toHaveBeenCalled())
    slots[0].open()
    await turns()
    await reaches(queue, { leased: 3 })
    slots[1].fail(new Error("refused"))
    await reaches(queue, { dead: 1 })
    expect(await queue.deadLetters()).toMatchObject([{ payload: "1", message: "Error: refused" }])
    await eventually(() =>
      expect(logger.error).toHaveBeenCalledWith('Queue "jobs": 1 items failed', new Error("refused"))
    )
  })

  it("a slot that outlasts the timeout aborts the signal, and fails its item alone", async () => {
    const queue = opened()
    await queue.offerAll(range(2))
    let signal
    queue.consume({
      run: (_, batch) => ((signal = batch.signal), [Promise.resolve(), new Promise(() => {})]),
      timeout: 50,
      maxAttempts: 1
    })
    await reaches(queue, { dead: 1 })
    expect([signal.reason?.reason._tag, (await queue.deadLetters())[0].payload]).toEqual(["RunTimeout", "1"])
  })

  it.each([
    ["open", {}],
    ["fail", { dead: 3 }]
  ])("promises that are not one for each item are awaited, and settle the whole batch (%s)", async (end, stats) => {
    const [queue, chunk] = [opened(), gate()]
    await queue.offerAll(range(3))
    const run = vi.fn(() => [Promise.resolve(), chunk.opened])
    queue.consume({ run, maxAttempts: 1 })
    await eventually(() => expect(run).toHaveBeenCalled())
    await turns()
    await reaches(queue, { leased: 3 })
    chunk[end]()
    await reaches(queue, stats)
  })
}

describe("a consumer in memory", () => suite(memoryQueueStore))

describe.runIf(hasRedis())("a consumer on Redis", () => {
  let server
  withEmptyRedis((started) => ({ server } = started))
  suite(() => storage.run("connection", () => redisQueueStore(ioRedis(server))))
})

it("a chain of 2,000 items, each offered by the run before it, comes to its end", async () => {
  const [queue, ended] = [openQueue(memoryQueueStore()), gate()]
  queue.consume({ run: ([left]) => (left === 0 ? ended.open() : queue.offer(left - 1)) })
  await queue.offer(2000)
  await ended.opened
  await reaches(queue, {})
})

describe("in Effect code", () => {
  beforeEach(() => void consoleLines())

  it.effect("Batcher.later is awaited, with the consumer's services, before its item is acknowledged", () =>
    Effect.gen(function* () {
      const Outcome = Context.Service("Outcome")
      const [{ queue }, outcome] = [yield* open(), yield* Deferred.make()]
      yield* queue.offerAll([1, 2])
      const run = () => Effect.succeed([Batcher.later(Effect.void), Batcher.later(Outcome.use(Deferred.await))])
      yield* start(Effect.provideService(queue.consume({ run, maxAttempts: 1 }), Outcome, outcome))
      yield* settle
      expect(yield* queue.stats).toMatchObject({ leased: 2 })
      yield* Effect.andThen(Deferred.fail(outcome, "refused"), settle)
      expect(yield* queue.stats).toMatchObject({ leased: 0, waiting: 0, dead: 1 })
      expect(yield* queue.deadLetters()).toMatchObject([{ payload: "2", message: "refused" }])
    })
  )

  it.each([
    ["consume", (queue) => queue.consume({ run: () => Effect.void })],
    ["take", (queue) => queue.take({ wait: "1 hour" })]
  ])("a caller of %s that throws when the queue closes holds up neither closing nor the others", async (_, call) => {
    const ended = vi.fn()
    const program = Effect.gen(function* () {
      const queue = yield* DurableQueue.make({ name: "jobs", schema: Schema.Number, closeTimeout: "1 hour" })
      for (const onExit of [fail, ended]) Effect.runCallback(call(queue), { onExit })
      yield* Effect.promise(turns)
    })
    await Effect.runPromise(
      Effect.provideService(Effect.scoped(program), DurableQueue.QueueStore, DurableQueue.memory())
    )
    await eventually(() => expect(ended).toHaveBeenCalled())
  })

  it("a caller that throws when its offer ends affects no other, and run keeps its consumer's context", async () => {
    const seen = []
    const program = Effect.gen(function* () {
      const queue = yield* DurableQueue.make({ name: "jobs", schema: Schema.Number })
      const run = (items) => Effect.sync(() => seen.push(...items.map((item) => [item, storage.getStore()])))
      storage.run("consumer", () => Effect.runFork(queue.consume({ run })))
      storage.run("thrower", () => Effect.runCallback(queue.offer(1), { onExit: fail }))
      yield* Effect.promise(() => storage.run("other", () => Effect.runPromise(queue.offer(2))))
      yield* queue.offer(3)
      yield* Effect.promise(() => eventually(() => expect(seen).toEqual([1, 2, 3].map((item) => [item, "consumer"]))))
    })
    await Effect.runPromise(
      Effect.provideService(Effect.scoped(program), DurableQueue.QueueStore, DurableQueue.memory())
    )
  })
})

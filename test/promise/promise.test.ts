import { describe, expect, it, vi } from "vitest"
import { Context, Effect, Layer } from "effect"
import { type Batcher, Layers, type Loader } from "effect-batchloader"
import {
  createBatcher,
  createDedupe,
  createEachLoader,
  createFold,
  createGroupedLoader,
  createLimiter,
  createLoader,
  createLoaderById,
  createSink,
  fromLayer,
  memoryStore,
  Window
} from "effect-batchloader/promise"
import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { runInNewContext } from "node:vm"
import { gate, outcome, settle } from "../support/promise.ts"

/** A `run` that records its calls and signals, and waits for `open()` if it is held. */
const backend = ({ held = false } = {}) => {
  const { open, opened } = gate()
  const calls = []
  const signals = []
  const run = async (items, { signal }) => {
    calls.push([...items])
    signals.push(signal)
    if (held) await opened
    return items.map((item) => `v${item}`)
  }
  return { calls, signals, open, run }
}

const withFakeTimers = async (body) => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
  try {
    await body(async (millis) => {
      await settle()
      await vi.advanceTimersByTimeAsync(millis)
      await settle()
    })
  } finally {
    vi.useRealTimers()
  }
}

describe("loaders", () => {
  it("batch and deduplicate, with detached methods", async () => {
    const db = backend()
    const { load, loadMany, stats } = createLoader({ run: db.run })
    expect(await Promise.all([...[1, 2, 1].map(load), loadMany([2, 3])])).toEqual(["v1", "v2", "v1", ["v2", "v3"]])
    expect([db.calls, stats()]).toMatchObject([[[1, 2, 3]], { idle: true, misses: 3, deduped: 2 }])
  })

  it("give one batch for each level, from nested continuations", async () => {
    const db = backend()
    const loader = createLoader({ run: db.run })
    const chain = async (key) => {
      for (let hops = key * 7; hops > 0; hops--) await Promise.resolve()
      return loader.load(await loader.load(key))
    }
    await Promise.all([0, 1, 2].map(chain))
    expect(db.calls).toEqual([
      [0, 1, 2],
      ["v0", "v1", "v2"]
    ])
  })

  it("reject with the user's own error, whether thrown, rejected or in a slot", async () => {
    const error = new Error("mine")
    const foreign = runInNewContext("new Error('of another realm')")
    const throwing = () => {
      throw error
    }
    await expect(createLoader({ run: throwing }).load(1)).rejects.toBe(error)
    await expect(createLoader({ run: async () => throwing() }).load(1)).rejects.toBe(error)
    await expect(createLoader({ run: () => Promise.reject(undefined) }).load(1)).rejects.toBe(undefined)
    expect(await createLoader({ run: () => [error, 2, foreign] }).loadEach([1, 2, 3])).toEqual([
      { status: "rejected", reason: error },
      { status: "fulfilled", value: 2 },
      { status: "rejected", reason: foreign }
    ])
    expect(await outcome(createLoader({ run: async () => null }).load(1))).toBe("BadResult")
  })

  it("come by id, grouped and from a function of one key", async () => {
    const options = { run: () => [{ id: 3 }, { id: 7 }, { id: 3, again: true }], id: (row) => row.id }
    expect(await createLoaderById(options).loadMany([7, 3, 5])).toEqual([{ id: 7 }, { id: 3 }, undefined])
    expect((await createGroupedLoader(options).loadMany([7, 3, 5])).map((rows) => rows.length)).toEqual([1, 2, 0])
    expect(await createEachLoader({ run: async (key) => key * 2 }).loadMany([1, 2])).toEqual([2, 4])
  })

  it("cache in a store of their own by default, or in a shared one", async () => {
    const db = backend()
    const store = memoryStore()
    const [own, a, b] = [undefined, store, store].map((store) =>
      createLoader({ name: "n", run: db.run, cache: { store } })
    )
    void a.prime(1, "primed")
    expect([await b.load(1), await own.load(1), await own.load(1)]).toEqual(["primed", "v1", "v1"])
    await b.invalidateAll()
    expect([await a.load(1), db.calls.length]).toEqual(["v1", 2])
  })

  it("complete takes a value or an Error", async () => {
    const error = new Error("gone")
    const loader = createLoader({ run: backend().run, window: Window.manual })
    const loads = [1, 2].map((key) => outcome(loader.load(key)))
    loader.complete(1, "pushed")
    loader.complete(2, error)
    expect(await Promise.all(loads)).toEqual(["pushed", { error }])
  })

  it("built for one request keep that request's async context", async () => {
    const request = new AsyncLocalStorage()
    const serve = (id) => request.run(id, () => createLoader({ run: () => [request.getStore()] }).load(1))
    expect(await Promise.all(["a", "b"].map(serve))).toEqual(["a", "b"])
  })
})

describe("signals", () => {
  it("one that aborts rejects its own call with its reason, and no other", async () => {
    const db = backend({ held: true })
    const loader = createLoader({ run: db.run })
    const controller = new AbortController()
    const { signal } = controller
    const loads = [loader.load(1, { signal }), loader.load(1), loader.loadMany([1, 2], { signal })].map(outcome)
    await settle()
    controller.abort("left")
    db.open()
    expect([await Promise.all(loads), db.signals[0].aborted]).toEqual([
      [{ error: "left" }, "v1", { error: "left" }],
      false
    ])
  })

  it("run's own fires when the last caller leaves, on clear and on close", async () => {
    const db = backend({ held: true })
    const loader = createLoader({ run: db.run })
    const controller = new AbortController()
    const ends = [() => controller.abort("left"), loader.clear, loader.close]
    const outcomes = []
    for (const [index, end] of ends.entries()) {
      const load = outcome(loader.load(1, index === 0 ? { signal: controller.signal } : {}))
      await settle()
      await Promise.resolve(end())
      outcomes.push([await load, db.signals[index].reason.reason?._tag ?? db.signals[index].reason.name])
    }
    expect(outcomes).toEqual([
      [{ error: "left" }, "AbortError"],
      ["Cancelled", "Cancelled"],
      ["Closed", "Closed"]
    ])
  })

  it("run's own fires on a timeout", () =>
    withFakeTimers(async (advance) => {
      const db = backend({ held: true })
      const load = outcome(createLoader({ run: db.run, timeout: 100 }).load(1))
      await advance(100)
      expect([await load, db.signals[0].reason.reason._tag]).toEqual(["RunTimeout", "RunTimeout"])
    }))

  it("waiting callers that abort, and one that arrives aborted, reject at once and spend no turn", async () => {
    const db = backend({ held: true })
    const loader = createLoader({ run: db.run, maxSize: 1, concurrency: 1, rate: { limit: 2, per: "1 hour" } })
    const first = loader.load(0)
    const controller = new AbortController()
    const load = (key) => outcome(loader.load(key, { signal: controller.signal }))
    const waiting = [1, 2, 3, 4, 5].map(load)
    await settle()
    controller.abort("left")
    expect(await Promise.all([...waiting, load(6)])).toEqual(Array(6).fill({ error: "left" }))
    db.open()
    expect([await first, await loader.load(7), db.calls]).toEqual(["v0", "v7", [[0], [7]]])
  })

  it("a long-lived one has one listener for all its calls, and none afterwards", async () => {
    const { signal } = new AbortController()
    const loader = createLoader({ run: backend().run })
    const loads = Array.from({ length: 100 }, (_, key) => loader.load(key, { signal }))
    expect(getEventListeners(signal, "abort")).toHaveLength(1)
    await Promise.all(loads)
    expect(getEventListeners(signal, "abort")).toHaveLength(0)
  })

  it("a producer that waits for room can abort", async () => {
    const db = backend()
    const sink = createSink({ run: db.run, capacity: 1, window: Window.manual })
    const controller = new AbortController()
    await sink.push(1)
    const blocked = outcome(sink.push(2, { signal: controller.signal }))
    controller.abort("left")
    await sink.close()
    expect([await blocked, db.calls]).toEqual([{ error: "left" }, [[1]]])
  })
})

describe("batchers", () => {
  it("await using drains, and waits for an async onError", async () => {
    const error = new Error("refused")
    const saved = []
    const onError = async (cause, items) => saved.push([cause, items, await settle()])
    {
      await using batcher = createBatcher({
        window: "1 hour",
        run: (items) => items.map((item) => item || error),
        onError
      })
      await batcher.pushAll([1, 0, 2])
    }
    expect(saved).toEqual([[error, [0], undefined]])
  })

  it("retry doubles its delay up to maxDelay, while `when` agrees", () =>
    withFakeTimers(async (advance) => {
      const attempts = []
      const run = (_, { attempt }) => Promise.reject((attempts.push(attempt), attempt < 4 ? "busy" : "fatal"))
      const retry = { times: 9, delay: 100, maxDelay: 200, when: (error) => error === "busy" }
      vi.spyOn(Math, "random").mockReturnValue(0)
      const call = outcome(createBatcher({ run, retry }).submit(1))
      const seen = []
      for (const millis of [99, 1, 199, 1, 199, 1]) seen.push((await advance(millis), attempts.length))
      vi.restoreAllMocks()
      expect([seen, await call]).toEqual([[1, 2, 2, 3, 3, 4], { error: "fatal" }])
    }))

  it("retry stops after `times`", async () => {
    let calls = 0
    const batcher = createBatcher({ run: () => Promise.reject(++calls), retry: { times: 2, delay: 0 } })
    expect(await outcome(batcher.submit(1))).toEqual({ error: 3 })
  })

  it("fold, pause, resume, setConcurrency and events work", async () => {
    const sums = []
    const events = []
    const fold = createFold({
      initial: () => 0,
      add: (sum, item) => sum + item,
      run: (sum) => sums.push(sum),
      maxSize: 2,
      onEvent: ({ _tag }) => events.push(_tag)
    })
    fold.pause()
    fold.setConcurrency(1)
    await fold.pushAll([1, 2, 3])
    await settle()
    expect(fold.stats()).toEqual({ waiting: 3, running: 0, idle: false, paused: true })
    const flushed = fold.flush()
    fold.resume()
    expect([await flushed, sums, events.at(-1)]).toEqual([{ succeeded: 3, failed: 0 }, [3, 3], "Drained"])
    await Promise.all([fold.close(), fold.close()])
    expect(await outcome(fold.push(1))).toBe("Closed")
  })
})

it("a Dedupe shares a call, and aborts it on clear", async () => {
  const db = backend({ held: true })
  const dedupe = createDedupe({ run: (input, context) => db.run([input], context) })
  const calls = [1, 1].map(dedupe.call).map(outcome)
  expect(db.calls).toEqual([[1]])
  dedupe.clear()
  expect([await Promise.all(calls), db.signals[0].aborted]).toEqual([["Cancelled", "Cancelled"], true])
})

it("a limiter is shared between its own calls and a loader", async () => {
  const db = backend()
  const { open, opened } = gate()
  const limiter = createLimiter({ concurrency: 1 })
  const task = limiter.run(() => opened)
  const load = createLoader({ run: db.run, limiter }).load(1)
  await settle()
  expect([db.calls, limiter.stats()]).toEqual([[], { waiting: 1, running: 1, idle: false }])
  open("done")
  expect([await task, await load]).toEqual(["done", "v1"])
})

describe("fromLayer", () => {
  class Users extends Context.Service<Users, Loader.Loader<number, string, unknown>>()("Users") {}
  class Events extends Context.Service<Events, Batcher.Batcher<number, void>>()("Events") {}
  const recording = (calls) => (items) => Effect.sync(() => (calls.push(items), items.map(String)))

  it("lets Effect and Promise callers share batches, and drains on close", async () => {
    const calls = []
    const run = recording(calls)
    const app = fromLayer(
      Layer.merge(Layers.loader(Users, { run }), Layers.sink(Events, { run, window: Window.manual }))
    )
    const [users, events] = [await app.loader(Users), await app.batcher(Events)]
    expect(await Promise.all([users.load(1), app.runPromise(Users.use((same) => same.loadMany([1, 2])))])).toEqual([
      "1",
      ["1", "2"]
    ])
    await events.push(9)
    await app.close()
    expect(calls).toEqual([[1, 2], [9]])
    expect([await outcome(users.load(1)), await outcome(app.runPromise(Effect.void))]).toEqual(["Closed", "Closed"])
  })

  it("rejects with the error itself, and a signal interrupts", async () => {
    const error = { _tag: "Mine" }
    await using app = fromLayer(Layer.empty)
    await expect(app.runPromise(Effect.fail(error))).rejects.toBe(error)
    await expect(fromLayer(Layer.effect(Users, Effect.fail(error))).loader(Users)).rejects.toBe(error)
    const controller = new AbortController()
    const { open, opened } = gate()
    const call = outcome(
      app.runPromise(
        Effect.onInterrupt(Effect.never, () => Effect.sync(open)),
        { signal: controller.signal }
      )
    )
    controller.abort("left")
    await opened
    expect(await call).toEqual({ error: "left" })
  })
})

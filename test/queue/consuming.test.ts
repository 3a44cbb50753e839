import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer, Schema } from "effect"
import { Batcher, DurableQueue, Layers, Window } from "effect-batchloader"
import { advance, backend, heldBackend, isWaiting, outcomeOf, range, settle, start, timers } from "../support/effect.ts"
import { open } from "./effect-support.ts"
import { EMPTY, watched } from "./support.ts"

/** A queue with these items, and a consumer of it. */
const consuming = Effect.fnUntraced(function* (items, db, options = {}, queueOptions = {}) {
  const opened = yield* open(queueOptions)
  const ids = yield* opened.queue.offerAll(items)
  const consumer = yield* start(opened.queue.consume({ run: db.run, ...options }))
  return { ...opened, ids, consumer }
})

const expectStats = (queue, stats) => Effect.map(queue.stats, (found) => expect(found).toEqual({ ...EMPTY, ...stats }))
const attemptsOf = (db) => db.batches.map(({ deliveries }) => deliveries.map(({ attempt }) => attempt))
const triggersOf = (db) => db.batches.map(({ trigger }) => trigger)
const refusing = (bad) => backend((items) => (items.includes(bad) ? Effect.fail("refused") : undefined))

describe("a consumer", () => {
  it.effect("gets batches in order, with each item's id and attempt, and acknowledges them", () =>
    Effect.gen(function* () {
      const db = backend()
      const { ids, queue } = yield* consuming(range(5), db, { maxSize: 2 })
      yield* settle
      expect([db.calls, triggersOf(db)]).toEqual([
        [[0, 1], [2, 3], [4]],
        ["size", "size", "window"]
      ])
      expect(db.batches.flatMap(({ deliveries }) => deliveries)).toEqual(
        ids.map((id) => ({ id, attempt: 1, isLast: false }))
      )
      yield* expectStats(queue, {})
    })
  )

  it.effect("gets batches of at most maxBytes, and what they leave behind waits for no second window", () =>
    Effect.gen(function* () {
      const db = backend()
      yield* consuming([10, 11, 12, 1_000_000, 13], db, { maxBytes: 5, window: 1000 })
      yield* advance(1000)
      expect([db.calls, triggersOf(db)]).toEqual([
        [[10, 11], [12], [1_000_000], [13]],
        ["size", "size", "size", "window"]
      ])
    })
  )

  it.effect("takes no more than it can run", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const { queue } = yield* consuming(range(9), db, { concurrency: 2 }, { maxSize: 2 })
      yield* expectStats(queue, { waiting: 5, fullBatches: 2, leased: 4 })
      db.holding = false
      yield* db.release(1)
      expect(db.calls.flat()).toEqual(range(9))
      yield* expectStats(queue, { leased: 2 })
      yield* db.release(0)
    })
  )

  it.effect("leaves in the store what its rate holds back", () =>
    Effect.gen(function* () {
      const db = backend()
      const { queue } = yield* consuming(range(5), db, { maxSize: 1, concurrency: 9, rate: { limit: 2, per: 1000 } })
      yield* expectStats(queue, { waiting: 3 })
      for (const _ of range(2)) yield* advance(1000)
      expect(db.times).toEqual([0, 0, 1000, 1000, 2000])
    })
  )

  it.effect("leaves items in the store during their window, and wakes when a batch is full", () =>
    Effect.gen(function* () {
      const db = backend()
      const { queue } = yield* consuming([0], db, { maxSize: 3, window: "8 seconds" })
      yield* advance(1000)
      yield* expectStats(queue, { waiting: 1 })
      yield* queue.offerAll([1, 2, 3])
      yield* advance(7999)
      expect(db.calls).toEqual([[0, 1, 2]])
      yield* advance(1)
      expect([db.calls[1], db.times]).toEqual([[3], [1000, 9000]])
    })
  )

  it.effect.each([
    ["manual", Window.manual, []],
    ["debounce", Window.debounce(100), [160]],
    ["interval", Window.interval(250), [250]],
    ["custom", Window.custom(Effect.sleep(70)), [70]]
  ])("obeys a %s window", ([, window, times]) =>
    Effect.gen(function* () {
      const db = backend()
      const { queue } = yield* consuming([0], db, { window })
      yield* advance(60)
      yield* queue.offer(1)
      for (const _ of range(30)) yield* advance(10)
      expect([db.times, db.calls]).toEqual([times, times.map(() => [0, 1])])
    })
  )

  it.effect("makes no call while it is idle, and wakes with no time passing", () =>
    Effect.gen(function* () {
      const db = backend()
      const { queue, store } = yield* consuming([], db)
      store.calls.length = 0
      yield* advance("1 day")
      expect(store.calls).toEqual([])
      yield* queue.offer(1)
      yield* settle
      expect(db.calls).toEqual([[1]])
    })
  )

  it.effect("looks once a second at a store that it cannot watch", () =>
    Effect.gen(function* () {
      const [db, store] = [backend(), watched(DurableQueue.memory())]
      const { queue } = yield* open({}, { queue: (name) => ({ ...store.queue(name), watch: undefined }) })
      yield* start(queue.consume({ run: db.run }))
      yield* advance("10 seconds")
      expect(store.calls).toEqual(Array(11).fill("counts"))
      yield* queue.offer(1)
      yield* advance("1 second")
      expect(db.calls).toEqual([[1]])
    })
  )

  it.effect("shares a queue with others, and each item goes to one", () =>
    Effect.gen(function* () {
      const dbs = range(3).map(() => backend(() => Effect.sleep(10)))
      const { queue } = yield* open({ maxSize: 2 })
      for (const db of dbs) yield* start(queue.consume({ run: db.run }))
      yield* queue.offerAll(range(12))
      for (const _ of range(2)) yield* advance(10)
      expect(dbs.map(({ calls }) => calls.length)).toEqual([2, 2, 2])
      expect(new Set(dbs.flatMap(({ calls }) => calls.flat()))).toEqual(new Set(range(12)))
    })
  )

  it.effect("sees the services of its own place, in a queue from a Layer", () =>
    Effect.gen(function* () {
      const [Jobs, Place] = [Context.Service("Jobs"), Context.Service("Place")]
      const layer = Layers.queue(Jobs, { name: "jobs", schema: Schema.Number })
      const built = yield* Layer.build(Layer.provide(layer, [Layers.queueMemory, Layer.succeed(Place, "queue")]))
      const [queue, seen] = [Context.get(built, Jobs), []]
      const run = () => Effect.map(Place, (place) => seen.push(place))
      yield* Effect.provideService(queue.offer(1), Place, "producer")
      yield* start(Effect.provideService(queue.consume({ run }), Place, "consumer"))
      expect(seen).toEqual(["consumer"])
    })
  )
})

describe("a failed item", () => {
  it.effect("comes back after a growing delay under the same id, and at last is a dead letter", () =>
    Effect.gen(function* () {
      const [db, reports] = [refusing(7), []]
      const onError = (_cause, items, [{ attempt, isLast }]) => void reports.push([items, attempt, isLast])
      const { ids, lines, queue } = yield* consuming([7], db, { maxAttempts: 4, backoff: { maxDelay: 3000 }, onError })
      yield* expectStats(queue, { delayed: 1 })
      for (const _ of range(10)) yield* advance(1000)
      expect([db.times, triggersOf(db)]).toEqual([
        [0, 1000, 3000, 6000],
        ["window", "retry", "retry", "retry"]
      ])
      expect(db.batches.map(({ deliveries }) => deliveries[0].id)).toEqual(Array(4).fill(ids[0]))
      expect(reports).toEqual(range(4, 1).map((attempt) => [[7], attempt, attempt === 4]))
      expect(yield* queue.deadLetters()).toEqual([
        { id: ids[0], payload: "7", reason: "Failed", message: "refused", attempts: 4, diedAt: 6000 }
      ])
      expect(lines).toEqual(['Error: Queue "jobs": 1 items became dead letters (Failed)'])
    })
  )

  it.effect("does not hold up those behind it, and is logged by default", () =>
    Effect.gen(function* () {
      const db = refusing(0)
      const { lines } = yield* consuming(range(3), db, { maxSize: 1 })
      expect([db.calls, lines]).toEqual([[[0], [1], [2]], ['Error: Queue "jobs": 1 items failed']])
    })
  )

  const unprintable = Object.assign(new Error("x"), { toString: () => JSON.parse("") })
  it.effect.each([
    ["throws", () => JSON.parse("{"), /^SyntaxError/],
    ["dies", () => Effect.die(new RangeError("bug")), /^RangeError: bug$/],
    ["is interrupted", () => Effect.interrupt, /run was interrupted/],
    ["times out", () => Effect.never, /timeout of 500 ms/],
    ["gives no Effect", () => 5, /./],
    ["gives too many slots", () => Effect.succeed([1, Batcher.fail("no")]), /2 answers for 1 items/],
    ["fails with a plain object", () => Effect.fail({ code: 5 }), /"code":5/],
    ["fails with endless text", () => Effect.fail("\ud800".repeat(5000)), /^\ufffd{1000}$/],
    ["fails with what cannot be printed", () => Effect.fail(unprintable), /cannot be printed/]
  ])("is one whose run %s", ([, run, message]) =>
    Effect.gen(function* () {
      const { queue } = yield* consuming([1], { run }, { maxAttempts: 1, timeout: 500, onError: () => {} })
      yield* advance(500)
      expect(yield* queue.deadLetters()).toMatchObject([{ reason: "Failed", message: expect.stringMatching(message) }])
    })
  )

  it.effect("may fail alone in its slot", () =>
    Effect.gen(function* () {
      const db = backend((items) => items.map((item) => (item === 1 ? Batcher.fail("odd") : item)))
      yield* consuming(range(3), db)
      yield* advance(1000)
      expect(db.calls).toEqual([[0, 1, 2], [1]])
    })
  )

  it.effect("is isolated, and its batch-mates spend no attempt", () =>
    Effect.gen(function* () {
      const db = refusing(2)
      const { queue } = yield* consuming(range(4), db, { isolate: true })
      expect([db.calls, triggersOf(db)[1]]).toEqual([[[0, 1, 2, 3], [0, 1], [2, 3], [2], [3]], "isolate"])
      expect(new Set(attemptsOf(db).flat())).toEqual(new Set([1]))
      yield* expectStats(queue, { delayed: 1 })
    })
  )

  it.effect("is settled rightly whatever run and onError do to their arguments", () =>
    Effect.gen(function* () {
      const wreck = (items, deliveries) => {
        items.length = 0
        deliveries[0].id = "other"
        return Effect.fail("wrecked")
      }
      const run = (items, { deliveries }) => wreck(items, deliveries)
      const onError = (_cause, items, deliveries) => wreck(items, deliveries)
      const { ids, lines, queue } = yield* consuming([1, 2], { run }, { maxAttempts: 1, maxSize: 1, onError })
      expect((yield* queue.deadLetters()).map(({ id }) => id)).toEqual(ids)
      expect(lines).toContain('Error: Queue "jobs": onError failed')
    })
  )

  it.effect("that does not decode is a dead letter at once, with its text, and its batch-mates are delivered", () =>
    Effect.gen(function* () {
      const db = backend()
      const { queue, store } = yield* consuming([], db, { maxSize: 2 })
      yield* store.queue("jobs").add(["{", '"text"', "1", "true"], Infinity)
      yield* settle
      expect(db.calls).toEqual([[1]])
      expect(yield* queue.deadLetters()).toMatchObject(
        ["{", '"text"', "true"].map((payload) => ({ payload, reason: "Undecodable", attempts: 1 }))
      )
    })
  )
})

describe("a lease", () => {
  it.effect("of 1 s stays with a consumer whose run takes 5 s, while another polls", () =>
    Effect.gen(function* () {
      const [a, b] = [backend(() => Effect.sleep("5 seconds")), backend()]
      const { queue } = yield* consuming([1, 2], a, { lease: "1 second" })
      yield* start(queue.consume({ run: b.run, lease: "1 second" }))
      for (const _ of range(70)) yield* advance(100)
      expect([a.calls, b.calls]).toEqual([[[1, 2]], []])
      yield* expectStats(queue, {})
    })
  )

  /** A's renewals hang, as if its process had stalled, and B takes over. */
  const takenOver = Effect.fnUntraced(function* (a) {
    const [b, shared] = [heldBackend(), DurableQueue.memory()]
    const [first, second] = [yield* open({}, watched(shared)), yield* open({}, shared)]
    first.store.before.renew = () => Effect.sleep(1500)
    first.store.before.counts = () => (a.calls.length > 0 ? Effect.sleep(5000) : Effect.void)
    const ids = yield* first.queue.offerAll([1])
    yield* start(first.queue.consume({ run: a.run, lease: 1000 }))
    yield* start(second.queue.consume({ run: b.run }))
    yield* advance(1000)
    expect(b.batches).toEqual([{ deliveries: [{ id: ids[0], attempt: 2, isLast: false }], trigger: "retry" }])
    return { b, lines: first.lines, queue: second.queue }
  })

  it.effect.each([
    ["acknowledges", () => undefined],
    ["fails", () => Effect.fail("late")]
  ])("that another has claimed stands when its old holder %s the batch", ([, answer]) =>
    Effect.gen(function* () {
      const a = heldBackend(answer)
      const { b, lines, queue } = yield* takenOver(a)
      yield* a.release(0)
      yield* expectStats(queue, { leased: 1 })
      expect(lines).toContain('Warn: Queue "jobs": the lease on 1 items was lost to another')
      yield* b.release(0)
      yield* expectStats(queue, {})
    })
  )

  it.effect("that is found to be lost interrupts run", () =>
    Effect.gen(function* () {
      const a = heldBackend()
      const { b } = yield* takenOver(a)
      yield* advance(1000)
      expect([a.interrupted, b.interrupted]).toEqual([[0], []])
      yield* b.release(0)
    })
  )

  it.effect("that runs out is taken back by a consumer that was waiting for a full batch", () =>
    Effect.gen(function* () {
      const db = backend()
      const { queue } = yield* consuming([1], db, { window: Window.manual })
      yield* queue.take({ lease: 8000 })
      for (const _ of range(8)) yield* advance(1000)
      expect(db.times).toEqual([8000])
    })
  )

  it.effect.each([
    [8, 3],
    [100, 2],
    [100, 10],
    [5, 1]
  ])("blames only the item that kills its consumers, among %j items and attempts", ([size, maxAttempts]) =>
    Effect.gen(function* () {
      const { queue } = yield* open()
      const [ids, delivered] = [yield* queue.offerAll(range(size)), []]
      let deaths = 0
      for (let items = [0]; items.length > 0;) {
        const taken = yield* queue.take({ lease: 1000, maxAttempts })
        items = taken.items
        if (items.includes(3)) yield* (deaths++, advance(1000))
        else yield* (delivered.push(...items), taken.acknowledge)
      }
      expect(delivered.toSorted((a, b) => a - b)).toEqual(range(size).filter((item) => item !== 3))
      expect(deaths).toBe(Math.max(2, maxAttempts))
      expect(yield* queue.deadLetters()).toMatchObject([{ id: ids[3], reason: "Abandoned", attempts: deaths }])
    })
  )

  it.effect("on a suspect is the only one that its consumer holds", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const { queue } = yield* open({ maxSize: 1 })
      yield* queue.offerAll([0, 1])
      yield* queue.take({ lease: 1000 })
      yield* start(queue.consume({ run: db.run, concurrency: 3 }))
      yield* advance(1000)
      yield* queue.offer(2)
      yield* advance(1000)
      expect(db.calls).toEqual([[1]])
      yield* db.release(0)
      expect(db.calls).toEqual([[1], [0]])
      db.holding = false
      yield* db.release(1)
      expect(db.calls).toEqual([[1], [0], [2]])
    })
  )
})

describe("a store that fails", () => {
  it.effect.each(["counts", "claim", "renew", "settle", "watch"])("in %s is tried again, ever more slowly", (call) =>
    Effect.gen(function* () {
      const db = backend(() => Effect.sleep("25 seconds"))
      const { lines, queue, store } = yield* open()
      store.before[call] = () => Effect.fail("down")
      yield* queue.offer(1)
      yield* start(queue.consume({ run: db.run, lease: "1 minute" }))
      for (const _ of range(call === "settle" ? 40 : 22)) yield* advance(1000)
      expect([store.count(call) > 2, store.count(call) < 20]).toEqual([true, true])
      store.before[call] = undefined
      for (const _ of range(30)) yield* advance(1000)
      expect([db.calls, attemptsOf(db)]).toEqual([[[1]], [[1]]])
      expect(lines.filter((line) => line.endsWith("failed, and will be tried again"))).toHaveLength(1)
      yield* expectStats(queue, {})
    })
  )

  it.effect.each([
    ["claim", () => Effect.void],
    ["counts", Effect.void]
  ])("by answering %s in the wrong shape is logged", ([call, wrong]) =>
    Effect.gen(function* () {
      const store = DurableQueue.memory()
      const { lines, queue } = yield* open({}, { queue: (name) => ({ ...store.queue(name), [call]: wrong }) })
      yield* queue.offer(1)
      yield* start(queue.consume({ run: backend().run }))
      expect(lines).toEqual(['Warn: Queue "jobs": taking from the store failed, and will be tried again'])
    })
  )

  it.effect("to answer a claim that it made costs the items no attempt", () =>
    Effect.gen(function* () {
      const [db, stored] = [backend(), DurableQueue.memory().queue("jobs")]
      let claims = 0
      const claim = (request) => Effect.tap(stored.claim(request), claims++ === 0 ? Effect.fail("lost") : Effect.void)
      const { queue } = yield* open({}, { queue: () => ({ ...stored, claim }) })
      yield* queue.offer(1)
      yield* start(queue.consume({ run: db.run }))
      yield* advance(50)
      expect(attemptsOf(db)).toEqual([[1]])
    })
  )
})

describe.each(["interrupting a consumer", "closing its queue"])("%s", (how) => {
  const stop = ({ close, consumer }) => start(how === "closing its queue" ? close : Fiber.interrupt(consumer))

  it.effect("lets the running batch finish, takes no more, and leaves no timer", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const running = yield* consuming(range(3), db, { maxSize: 2 })
      const stopping = yield* stop(running)
      expect(isWaiting(stopping)).toBe(true)
      yield* db.release(0)
      expect([isWaiting(stopping), db.calls, db.interrupted, yield* timers]).toEqual([false, [[0, 1]], [], 0])
      expect(yield* outcomeOf(running.consumer)).toBe(how === "closing its queue" ? undefined : "interrupted")
      yield* expectStats((yield* open({}, running.store)).queue, { waiting: 1 })
    })
  )

  it.effect("interrupts a batch near the deadline, and releases it with no attempt spent", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const running = yield* consuming([1], db, { maxAttempts: 1 }, { closeTimeout: 5000 })
      const stopping = yield* stop(running)
      yield* advance(4500)
      expect([isWaiting(stopping), db.interrupted, running.lines]).toEqual([false, [0], []])
      expect((yield* (yield* open({}, running.store)).queue.take()).deliveries).toMatchObject([{ attempt: 1 }])
    })
  )

  it.effect("returns by the deadline when the store is silent", () =>
    Effect.gen(function* () {
      const db = heldBackend()
      const running = yield* consuming([1], db, {}, { closeTimeout: 5000 })
      running.store.before.settle = () => Effect.never
      yield* db.release(0)
      const stopping = yield* stop(running)
      yield* advance(4500)
      yield* advance(500)
      expect([isWaiting(stopping), yield* timers]).toEqual([false, 0])
      yield* expectStats((yield* open({}, running.store)).queue, { leased: 1 })
    })
  )

  it.effect("releases a batch whose claim was under way", () =>
    Effect.gen(function* () {
      const db = backend()
      const running = yield* consuming([], db)
      running.store.before.claim = () => Effect.sleep(100)
      yield* running.queue.offer(1)
      yield* settle
      const stopping = yield* stop(running)
      yield* advance(100)
      expect([isWaiting(stopping), db.calls, running.store.count("settle")]).toEqual([false, [], 1])
      yield* expectStats((yield* open({}, running.store)).queue, { waiting: 1 })
    })
  )
})

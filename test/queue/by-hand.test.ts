import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { advance, isWaiting, outcomeOf, range, settle, start, timers } from "../support/effect.ts"
import { open, reasonOf } from "./effect-support.ts"
import { EMPTY } from "./support.ts"

describe("take", () => {
  it.effect("gives what there is, and acknowledges it once", () =>
    Effect.gen(function* () {
      const { queue } = yield* open({ maxSize: 2 })
      expect(yield* queue.take()).toMatchObject({ items: [], deliveries: [] })
      yield* queue.offerAll(range(7))
      const taken = yield* queue.take()
      expect([taken.items, yield* queue.stats]).toEqual([[0, 1], { ...EMPTY, waiting: 5, fullBatches: 2, leased: 2 }])
      const answers = yield* Effect.all([taken.acknowledge, taken.acknowledge, taken.release, taken.renew])
      expect([answers, yield* timers]).toEqual([[true, false, false, false], 0])
      expect((yield* queue.take({ maxSize: 9 })).items).toEqual(range(5, 2))
    })
  )

  it.effect("releases to the front at no cost, and fails at the cost of an attempt and a delay", () =>
    Effect.gen(function* () {
      const { queue } = yield* open({ maxSize: 1 })
      yield* queue.offerAll([0, 1])
      yield* (yield* queue.take()).release
      const second = yield* queue.take({ backoff: { delay: 70 } })
      expect(second).toMatchObject({ items: [0], deliveries: [{ attempt: 1 }] })
      yield* second.fail("no")
      yield* advance(69)
      expect(yield* queue.stats).toMatchObject({ waiting: 1, delayed: 1 })
      yield* advance(1)
      expect(yield* queue.take()).toMatchObject({ items: [0], deliveries: [{ attempt: 2 }] })
    })
  )

  it.effect("keeps a batch only while it is renewed", () =>
    Effect.gen(function* () {
      const { queue } = yield* open()
      yield* queue.offer(1)
      const first = yield* queue.take({ lease: 1000 })
      yield* advance(900)
      yield* first.renew
      yield* advance(999)
      expect((yield* queue.take()).items).toEqual([])
      yield* advance(1)
      expect([(yield* queue.take()).items, yield* first.acknowledge]).toEqual([[1], false])
    })
  )

  it.effect("with a wait wakes when a batch is full, or gives what there is at its end", () =>
    Effect.gen(function* () {
      const { queue } = yield* open({ maxSize: 2 })
      const first = yield* start(queue.take({ wait: Infinity }))
      yield* queue.offer(0)
      yield* advance("1 minute")
      expect(isWaiting(first)).toBe(true)
      yield* queue.offerAll([1, 2])
      expect((yield* Fiber.join(first)).items).toEqual([0, 1])
      const second = yield* start(queue.take({ wait: 500 }))
      yield* advance(499)
      expect(isWaiting(second)).toBe(true)
      yield* advance(1)
      expect([(yield* Fiber.join(second)).items, yield* timers]).toEqual([[2], 0])
    })
  )

  it.effect("stops waiting when it is interrupted, or the queue closes", () =>
    Effect.gen(function* () {
      const { close, queue } = yield* open()
      yield* Fiber.interrupt(yield* start(queue.take({ wait: Infinity })))
      expect(yield* timers).toBe(0)
      const waiting = yield* start(queue.take({ wait: Infinity }))
      yield* Effect.andThen(close, settle)
      expect([yield* outcomeOf(waiting), yield* timers]).toEqual(["Closed", 0])
    })
  )

  it.effect("fails when the store does, as do stats and the calls on dead letters", () =>
    Effect.gen(function* () {
      const { queue, store } = yield* open()
      for (const call of ["claim", "counts", "deadLetters", "redrive"]) store.before[call] = () => Effect.die("down")
      const calls = [queue.take(), queue.stats, queue.deadLetters(), queue.redrive(["1"])]
      expect(yield* Effect.forEach(calls, reasonOf)).toEqual(Array(4).fill("StoreFailed"))
    })
  )
})

describe("dead letters", () => {
  const withDead = Effect.fnUntraced(function* (count) {
    const opened = yield* open({ maxSize: Infinity })
    const ids = yield* opened.queue.offerAll(range(count))
    yield* (yield* opened.queue.take({ maxAttempts: 1 })).fail(new Error("no"))
    return { ...opened, ids }
  })

  it.effect("come in pages", () =>
    Effect.gen(function* () {
      const { ids, queue } = yield* withDead(150)
      const idsOf = (page?) => Effect.map(queue.deadLetters(page), (letters) => letters.map(({ id }) => id))
      expect([yield* idsOf(), yield* idsOf({ offset: 148, limit: 5 })]).toEqual([ids.slice(0, 100), ids.slice(148)])
    })
  )

  it.effect("are redriven or discarded by id, and an empty list means none", () =>
    Effect.gen(function* () {
      const { ids, queue } = yield* withDead(3)
      const calls = [
        queue.redrive([]),
        queue.discard([]),
        queue.redrive(new Set([ids[1], "x"])),
        queue.discard([ids[0]])
      ]
      expect(yield* Effect.all(calls)).toEqual([0, 0, 1, 1])
      expect(yield* queue.take()).toMatchObject({ items: [1], deliveries: [{ id: ids[1], attempt: 1 }] })
      expect(yield* queue.deadLetters()).toMatchObject([{ payload: "2" }])
    })
  )

  it.effect.each([
    ["redrive", 2500],
    ["discard", 0]
  ])("are all taken by %s with no ids, a thousand at a time", ([action, waiting]) =>
    Effect.gen(function* () {
      const { queue, store } = yield* withDead(2500)
      expect([yield* queue[action](), store.count(action)]).toEqual([2500, 3])
      expect(yield* queue.stats).toEqual({ ...EMPTY, waiting })
    })
  )
})

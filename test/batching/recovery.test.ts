import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { Batcher, Loader } from "effect-batchloader"
import { advance, backend, heldBackend, outcome, outcomeOf, range, settle, start, timers } from "../support/effect.ts"

const refusing = (isBad) => backend((items) => (items.some(isBad) ? Effect.fail("bad") : items))

/** Pushes the items as one batch, and gives those that failed. */
const failuresOf = Effect.fnUntraced(function* (db, items, options) {
  const failed = []
  const onError = (_, lost) => void failed.push(...lost)
  const batcher = yield* Batcher.make({ run: db.run, maxSize: items.length, onError, ...options })
  yield* batcher.pushAll(items)
  const { succeeded } = yield* batcher.flush
  expect([succeeded + failed.length, (yield* batcher.stats).idle, yield* timers]).toEqual([items.length, true, 0])
  return failed.sort((a, b) => a - b)
})

describe("retry", () => {
  it.effect("follows its schedule, and then gives the last error", () =>
    Effect.gen(function* () {
      const db = backend((_, { attempt }) => Effect.fail(`down ${attempt}`))
      const batcher = yield* Batcher.make({
        run: db.run,
        retry: Schedule.exponential(100).pipe(Schedule.upTo({ times: 3 }))
      })
      const call = yield* start(batcher.submit(1))
      yield* advance("1 minute")
      expect([yield* outcomeOf(call), db.times]).toEqual([{ error: "down 4" }, [0, 100, 300, 700]])
      expect(db.batches.map(({ trigger }) => trigger)).toEqual(["window", "retry", "retry", "retry"])
    })
  )

  it.effect("sends only the failed items again, in order, and asks the schedule about each error", () =>
    Effect.gen(function* () {
      const db = backend((items, { attempt }) =>
        items.map((item) =>
          item === 2 ? Batcher.fail("fatal") : item > attempt ? Batcher.fail(`busy ${item % 2}`) : item
        )
      )
      const retry = Schedule.recurs(3).pipe(Schedule.while(({ input }) => input !== "fatal"))
      expect(yield* failuresOf(db, [1, 2, 3, 4, 5], { retry })).toEqual([2, 5])
      expect(db.calls).toEqual([
        [1, 2, 3, 4, 5],
        [3, 4, 5],
        [3, 4, 5],
        [4, 5]
      ])
    })
  )

  it.effect("keeps count for items that fail together and then apart", () =>
    Effect.gen(function* () {
      const db = backend((items, { attempt }) => (attempt === 1 ? Effect.fail("down") : items.map(Batcher.fail)))
      expect(yield* failuresOf(db, [1, 2], { retry: Schedule.recurs(2) })).toEqual([1, 2])
      expect(db.calls).toHaveLength(3)
    })
  )

  it.effect("obeys the rate, frees its turn meanwhile, and covers a timeout", () =>
    Effect.gen(function* () {
      const db = backend((items) => (db.calls.length === 1 ? Effect.never : items))
      const limits = { maxSize: 1, concurrency: 1, timeout: 50, rate: { limit: 1, per: 100 } }
      const batcher = yield* Batcher.make({ run: db.run, retry: Schedule.spaced(60), ...limits })
      const call = yield* start(batcher.submitAll([1, 2, 3]))
      yield* advance("1 second")
      expect([yield* Fiber.join(call), db.calls.flat(), db.times]).toEqual([
        [1, 2, 3],
        [1, 2, 1, 3],
        [0, 100, 200, 300]
      ])
    })
  )

  it.effect("leaves a defect and a wrong answer alone", () =>
    Effect.gen(function* () {
      for (const answer of [Effect.die("bug"), []]) {
        const db = backend(() => answer)
        yield* failuresOf(db, [1], { retry: Schedule.forever })
        expect(db.calls).toHaveLength(1)
      }
    })
  )

  it.effect("stops, and holds no timer, when the caller leaves or clear is called", () =>
    Effect.gen(function* () {
      const db = refusing(() => true)
      const loader = yield* Loader.make({ run: db.run, retry: Schedule.spaced(100) })
      const left = yield* start(loader.load(1))
      expect((yield* loader.stats).waiting).toBe(1)
      yield* Fiber.interrupt(left)
      expect(yield* timers).toBe(0)
      const cleared = yield* start(loader.load(2))
      yield* loader.clear
      expect([yield* outcomeOf(cleared), yield* timers, (yield* loader.stats).idle]).toEqual(["Cancelled", 0, true])
    })
  )

  it.effect("with a schedule that dies fails the items with that defect", () =>
    Effect.gen(function* () {
      const retry = Schedule.forever.pipe(Schedule.tap(() => Effect.die("schedule")))
      const batcher = yield* Batcher.make({ run: refusing(() => true).run, retry })
      expect(yield* outcome(batcher.submit(1))).toEqual({ defect: "schedule" })
    })
  )
})

describe("isolate", () => {
  it.effect("finds one bad item among 1,024 in 21 calls, wherever it is", () =>
    Effect.gen(function* () {
      for (const bad of [0, 1, 511, 512, 700, 1023]) {
        const db = refusing((item) => item === bad)
        expect(yield* failuresOf(db, range(1024), { isolate: true })).toEqual([bad])
        expect(db.calls).toHaveLength(21)
        expect(db.calls.filter((call) => !call.includes(bad)).flat()).toEqual(
          range(1024).filter((item) => item !== bad)
        )
      }
    })
  )

  it.effect("finds many scattered bad items", () =>
    Effect.gen(function* () {
      const isBad = (item) => item % 3 === 1
      expect(yield* failuresOf(refusing(isBad), range(256), { isolate: true })).toEqual(range(256).filter(isBad))
    })
  )

  it.effect("with a predicate, finds a long row of bad items", () =>
    Effect.gen(function* () {
      for (const isBad of [(item) => item < 100, (item) => item >= 40 && item < 200]) {
        const failed = yield* failuresOf(refusing(isBad), range(256), { isolate: (error) => error === "bad" })
        expect(failed).toEqual(range(256).filter(isBad))
      }
    })
  )

  it.effect("gives up on a backend that goes down halfway", () =>
    Effect.gen(function* () {
      const db = backend((items) => (db.calls.length === 2 ? items : Effect.fail("down")))
      expect(yield* failuresOf(db, range(1024), { isolate: true })).toEqual(range(512, 512))
      expect(db.calls.length).toBeLessThanOrEqual(2 + 29)
    })
  )

  it.effect("draws at most 2 × ⌈log2 n⌉ + 9 calls from a backend that is down, beside the retries", () =>
    Effect.gen(function* () {
      for (const size of [1, 2, 7, 100, 1000, 1024]) {
        for (const retries of [0, 2]) {
          const db = refusing(() => true)
          expect(yield* failuresOf(db, range(size), { isolate: true, retry: Schedule.recurs(retries) })).toEqual(
            range(size)
          )
          expect(db.calls.length).toBeLessThanOrEqual(
            Math.min(2 * size - 1, 2 * Math.ceil(Math.log2(size)) + 9) + retries
          )
        }
      }
    })
  )

  it.effect("asks its predicate, and retries a half that fails for another reason", () =>
    Effect.gen(function* () {
      const isolate = (error) => error === "bad"
      const down = backend(() => Effect.fail("down"))
      yield* failuresOf(down, range(8), { isolate })
      expect(down.calls).toHaveLength(1)
      const db = backend((items) =>
        items.includes(3) ? Effect.fail("bad") : db.calls.length === 2 ? Effect.fail("down") : items
      )
      const retry = Schedule.recurs(1).pipe(Schedule.while(({ input }) => input === "down"))
      expect(yield* failuresOf(db, range(4), { isolate, retry })).toEqual([3])
      expect(db.calls).toEqual([[0, 1, 2, 3], [0, 1], [0, 1], [2, 3], [2], [3]])
    })
  )

  it.effect("goes on when the callers of one half leave", () =>
    Effect.gen(function* () {
      const db = heldBackend((items) => (items.includes(0) ? Effect.fail("bad") : items))
      const batcher = yield* Batcher.make({ run: db.run, isolate: true })
      const calls = yield* Effect.forEach(range(4), (item) => Effect.forkChild(batcher.submit(item)))
      yield* Effect.andThen(settle, db.release(0))
      db.holding = false
      yield* Fiber.interruptAll(calls.slice(0, 2))
      expect([yield* Fiber.joinAll(calls.slice(2)), db.interrupted]).toEqual([[2, 3], [1]])
    })
  )
})

import { expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Scope } from "effect"
import { Dedupe, Layers } from "effect-batchloader"
import { advance, heldBackend, isWaiting, outcome, outcomeOf, start, timers } from "../support/effect.ts"

const held = Effect.fnUntraced(function* (options = {}) {
  const db = heldBackend(() => db.calls.length)
  return { db, dedupe: yield* Dedupe.make({ run: (input) => db.run([input], {}), ...options }) }
})

it.effect("concurrent callers of a key share one execution, and later ones do not", () =>
  Effect.gen(function* () {
    const { db, dedupe } = yield* held({ key: (input) => input.toLowerCase() })
    const calls = yield* Effect.forEach(["a", "A", "b"], (input) => start(dedupe.call(input)))
    expect(yield* dedupe.stats).toEqual({ waiting: 0, running: 2, idle: false, deduped: 1 })
    yield* Effect.andThen(db.release(0), db.release(1))
    db.holding = false
    expect([yield* Fiber.joinAll(calls), yield* dedupe.call("a"), yield* timers]).toEqual([[1, 1, 2], 3, 0])
  })
)

it.effect("the execution is interrupted only when its last caller leaves", () =>
  Effect.gen(function* () {
    const { db, dedupe } = yield* held()
    const [first, second] = [yield* start(dedupe.call(1)), yield* start(dedupe.call(1))]
    yield* Fiber.interrupt(first)
    expect(db.interrupted).toEqual([])
    yield* Fiber.interrupt(second)
    expect([db.interrupted, yield* timers]).toEqual([[0], 0])
  })
)

it.effect("forget starts anew, and the old execution's end does not evict the new one", () =>
  Effect.gen(function* () {
    const { db, dedupe } = yield* held()
    const older = yield* start(dedupe.call(1))
    yield* dedupe.forget(1)
    const newer = yield* start(dedupe.call(1))
    yield* db.release(0)
    const joiner = yield* start(dedupe.call(1))
    yield* db.release(1)
    expect(yield* Fiber.joinAll([older, newer, joiner])).toEqual([1, 2, 2])
  })
)

it.effect("extend restarts the timeout", () =>
  Effect.gen(function* () {
    const { dedupe } = yield* held({ timeout: 100 })
    const call = yield* start(dedupe.call(1))
    yield* Effect.andThen(advance(90), dedupe.extend(1))
    yield* advance(99)
    expect(isWaiting(call)).toBe(true)
    yield* advance(1)
    expect(yield* outcomeOf(call)).toBe("RunTimeout")
  })
)

it.effect("clear cancels even forgotten executions, and closing is final", () =>
  Effect.gen(function* () {
    const scope = yield* Scope.make()
    const { db, dedupe } = yield* Scope.provide(held(), scope)
    const cleared = yield* start(dedupe.call(1))
    yield* Effect.andThen(dedupe.forget(1), dedupe.clear)
    const closed = yield* start(dedupe.call(1))
    yield* Scope.close(scope, Exit.void)
    expect([yield* outcomeOf(cleared), yield* outcomeOf(closed), yield* outcome(dedupe.call(1))]).toEqual([
      "Cancelled",
      "Closed",
      "Closed"
    ])
    expect(db.interrupted).toEqual([0, 1])
  })
)

it.effect("a run that calls its own key gets Cycle", () => {
  class Tasks extends Context.Service<Tasks, Dedupe.Dedupe<string, unknown, unknown>>()("Tasks") {}
  let tasks
  return Effect.gen(function* () {
    tasks = yield* Tasks
    expect(yield* outcome(tasks.call("self"))).toBe("Cycle")
  }).pipe(Effect.provide(Layers.dedupe(Tasks, { run: (name) => tasks.call(name) })))
})

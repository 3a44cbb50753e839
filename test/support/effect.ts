import { Cause, Clock, Deferred, Effect, Exit, Fiber, Logger } from "effect"
import { TestClock } from "effect/testing"

/** Lets every runnable fiber run until it waits for something. No time passes. */
export const settle = Effect.forEach(Array.from({ length: 60 }), () => Effect.yieldNow, { discard: true })

/** Moves the test clock, with all that is runnable run before and after. */
export const advance = (duration) => settle.pipe(Effect.andThen(TestClock.adjust(duration)), Effect.andThen(settle))

/** Forks an effect and lets it get as far as it can. */
export const start = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.tap(Effect.forkChild(effect), settle)

export const together = (effects) => Effect.all(effects, { concurrency: "unbounded" })

export const range = (length: number, from = 0) => Array.from({ length }, (_, index) => from + index)

export const isWaiting = (fiber: Fiber.Fiber<unknown, unknown>) => fiber.pollUnsafe() === undefined

/** An exit in brief: the value, the reason of a `BatchError`, `{ error }`, `{ defect }` or "interrupted". */
export const brief = (exit: Exit.Exit<unknown, unknown>) => {
  if (Exit.isSuccess(exit)) return exit.value
  if (Cause.hasInterruptsOnly(exit.cause)) return "interrupted"
  const found = Cause.squash(exit.cause) as { _tag?: string; reason: { _tag: string } }
  if (found?._tag === "BatchError") return found.reason._tag
  return Cause.hasDies(exit.cause) ? { defect: found } : { error: found }
}

export const outcome = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.map(Effect.exit(effect), brief)

export const outcomeOf = (fiber: Fiber.Fiber<unknown, unknown>) => Effect.map(Fiber.await(fiber), brief)

/** The timers that are set on the test clock. */
export const timers = TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe().sleeps.length))

/** A `run` that records its calls. While `holding` is set, each call waits until `release(index)`. */
export const backend = (answer = (items, _batch): unknown => items.map((item) => `v${item}`)) => {
  const gates: Array<Deferred.Deferred<void>> = []
  const self = {
    calls: [] as Array<Array<unknown>>,
    batches: [] as Array<{ partition: unknown; attempt: number; trigger: string }>,
    times: [] as Array<number>,
    interrupted: [] as Array<number>,
    holding: false,
    answer,
    release: (index: number) =>
      Effect.andThen(
        Effect.suspend(() => Deferred.succeed(gates[index]!, undefined)),
        settle
      ),
    run: Effect.fnUntraced(function* (items, batch) {
      const index = self.calls.push([...items]) - 1
      self.batches.push(batch)
      self.times.push(yield* Clock.currentTimeMillis)
      // The answer is read before the wait, as a slow query's would be.
      const result = self.answer(items, batch)
      gates[index] = Deferred.makeUnsafe()
      if (self.holding) {
        yield* Effect.onInterrupt(Deferred.await(gates[index]), () => Effect.sync(() => self.interrupted.push(index)))
      }
      return Effect.isEffect(result) ? yield* result : result
    })
  }
  return self
}

export const heldBackend = (answer?) => Object.assign(backend(answer), { holding: true })

/** Collects log lines as "Level: message". */
export const logSink = () => {
  const lines: Array<string> = []
  const logger = Logger.make(({ logLevel, message }) => lines.push(`${logLevel}: ${[message].flat().join(" ")}`))
  return { lines, layer: Logger.layer([logger]) }
}

/** Turns each way in which a function can finish into an Effect that can be interrupted. */
import type { Readable, Writable } from "node:stream"
import { finished } from "node:stream/promises"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { type Done, Stack, type TaskContext, type TaskFunction, Watch } from "./api.ts"

interface Observable {
  subscribe(observer: { next(value: unknown): void; error(error: unknown): void; complete(): void }): {
    unsubscribe(): void
  }
}

const hasMethod = (value: unknown, name: string) =>
  Predicate.hasProperty(value, name) && Predicate.isFunction(value[name])

// Both are known by their shape, since many libraries make their own.
const isObservable = (value: unknown): value is Observable => hasMethod(value, "subscribe")
const isStream = (value: unknown): value is Readable | Writable => hasMethod(value, "pipe") && hasMethod(value, "on")

const lastValueOf = (observable: Observable) =>
  Effect.callback<unknown, unknown>((resume) => {
    let last: unknown
    const subscription = observable.subscribe({
      next: (value) => (last = value),
      error: (error) => resume(Effect.fail(error)),
      complete: () => resume(Effect.succeed(last))
    })
    return Effect.sync(() => subscription.unsubscribe())
  })

const endOf = (stream: Readable | Writable) =>
  // A stream that nobody reads would never end.
  Effect.promise(() => finished("resume" in stream ? stream.resume() : stream)).pipe(
    Effect.onInterrupt(() => Effect.sync(() => stream.destroy()))
  )

const resultOf = (returned: unknown): Effect.Effect<unknown, unknown> => {
  // The runner has no services to give, so an Effect that needs one fails when it asks.
  if (Effect.isEffect(returned)) return returned as Effect.Effect<unknown, unknown>
  if (Predicate.isPromiseLike(returned)) return Effect.promise(() => returned)
  if (isStream(returned)) return endOf(returned)
  if (isObservable(returned)) return lastValueOf(returned)
  if (returned instanceof Stack || returned instanceof Watch) {
    return Effect.fail(new Error("A function returned a stack or a watch; use that as the task itself"))
  }
  return Effect.succeed(returned)
}

/** Calls a task's function and waits for its result. One that declares `done` succeeds only by calling it. */
export const finish = (call: TaskFunction, input: unknown, context: Omit<TaskContext, "signal">) =>
  Effect.suspend(() => {
    const controller = new AbortController()
    const calledBack = Deferred.makeUnsafe<unknown, unknown>()
    const done: Done = (error, result) =>
      void Deferred.doneUnsafe(calledBack, error ? Effect.fail(error) : Effect.succeed(result))
    const returned = Effect.suspend(() => resultOf(call(input, { ...context, signal: controller.signal }, done)))
    return Effect.onInterrupt(
      call.length < 3 ? returned : Effect.raceFirst(Effect.andThen(returned, Effect.never), Deferred.await(calledBack)),
      () => Effect.sync(() => controller.abort())
    )
  })

/** What `run` may answer, and the kinds of `run` that are built on the plain one. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Batcher from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import { badResult } from "../support/errors.ts"
import type { Running } from "../runtime/execution.ts"
import { aFunction } from "../support/options.ts"
import type { Run } from "./settings.ts"

/** Stands in a slot of `run`'s answer, and fails that item alone. */
export class Failed<out E> {
  /** Makes the type nominal, so that a value with a `cause` field is not taken for a failure. */
  declare private readonly failed: true

  constructor(readonly cause: Cause.Cause<E>) {}
}

/** Stands in a slot of `run`'s answer, and gives that item's outcome when its effect ends. */
export class Later<out A, out E = never, out R = never> {
  /** Makes the type nominal, so that a value with an `effect` field is not taken for one. */
  declare private readonly later: true

  constructor(readonly effect: Effect.Effect<A, E, R>) {}
}

/** How a call of `run` ended: with an exit for each item, or failed as a whole. */
export type Answers<A, E> = Exit.Exit<Array<Exit.Exit<A, E>>, E | BatchError>

const exitOf = <A, E>(answer: A | Failed<E>): Exit.Exit<A, E> => {
  if (answer instanceof Failed) return Exit.failCause(answer.cause)
  // A sink answers `undefined` for every item, and they share one exit.
  return answer === undefined ? (Exit.void as Exit.Exit<A>) : Exit.succeed(answer)
}

/** One exit for each item. They are a copy, so `run` may reuse its array. */
export const exitsOf = <A, E>(
  label: string,
  expected: number,
  answers: ReadonlyArray<A | Failed<E>>
): Answers<A, E> => {
  const received: unknown = answers
  if (!Array.isArray(received) || received.length !== expected) return Exit.fail(badResult(label, expected, answers))
  // Spreading turns a hole into `undefined`, which `map` would skip.
  return Exit.succeed([...answers].map(exitOf))
}

/** A function of the user's that `run` is built on. */
export type Call<In, Out, E> = (input: In, batch: Batcher.Batch, running: Running) => Effect.Effect<Out, E>

export const sinkRun =
  <I, E>(call: Call<Array<I>, unknown, E>): Run<I, void, E> =>
  (items, batch, running) => {
    const answers = items.map((): void => undefined)
    return Effect.as(call(items, batch, running), answers)
  }

export const foldRules = { initial: aFunction, add: aFunction }

/** The state is gathered anew for each call, so that a retry or a half has its own. An `add` that throws fails alone. */
export const foldRun =
  <I, S, E>(initial: () => S, add: (state: S, item: I) => S, call: Call<S, unknown, E>): Run<I, void, E> =>
  (items, batch, running) => {
    let state = initial()
    const answers = items.map((item): void | Failed<never> => {
      try {
        state = add(state, item)
        return undefined
      } catch (defect) {
        return new Failed(Cause.die(defect))
      }
    })
    const nothingAdded = answers.length > 0 && answers.every((answer) => answer !== undefined)
    return Effect.as(nothingAdded ? Effect.void : call(state, batch, running), answers)
  }

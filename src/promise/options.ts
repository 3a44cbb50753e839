/** Turns the options of Promise code (`run`, `retry`, `limiter` and the hooks) into the engine's form. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as EffectBatcher from "../Batcher.ts"
import { type Call, Failed } from "../internal/batching/answers.ts"
import type { RetryPolicy } from "../internal/batching/recovery.ts"
import { batchRules, type Run, type Callbacks } from "../internal/batching/settings.ts"
import { backoff } from "../internal/support/backoff.ts"
import { coreOf } from "../internal/support/cores.ts"
import { aCount, aDuration, aFunction, millisOr, nested, ruleWhere, table } from "../internal/support/options.ts"
import { LimiterCore } from "../internal/limiting/core.ts"
import { Abortable, attempt } from "./bridge.ts"
import type { Batch, BatcherOptions, RetryOptions, Tuning } from "./types.ts"

export const aRetry = nested(
  table({
    times: ruleWhere("a whole number from 0, or Infinity", (value) => value === 0 || aCount.accepts(value)),
    delay: aDuration,
    maxDelay: aDuration,
    when: aFunction
  })
)

export const promiseBatchRules = {
  ...batchRules,
  retry: aRetry,
  limiter: ruleWhere("a limiter from createLimiter", Predicate.isObject)
}

class BatchContext extends Abortable implements Batch {
  readonly partition: unknown
  readonly attempt: number
  readonly trigger: EffectBatcher.Trigger

  constructor(batch: EffectBatcher.Batch) {
    super()
    this.partition = batch.partition
    this.attempt = batch.attempt
    this.trigger = batch.trigger
  }
}

export const callOf =
  <In, Out>(run: (input: In, batch: Batch) => Out | PromiseLike<Out>): Call<In, Out, unknown> =>
  (input, batch, running) => {
    const context = new BatchContext(batch)
    return attempt(() => run(input, context), context, running)
  }

/** An `Error` of any realm: test runners and `vm` contexts have their own, and Node's modules throw the main one. */
export const isError = (value: unknown): value is Error =>
  value instanceof Error ||
  (typeof value === "object" &&
    value !== null &&
    !(value instanceof Object) &&
    {}.toString.call(value) === "[object Error]")

/** An `Error` in a slot fails that item alone. */
export const toSlot = <A>(answer: A | Error): A | Failed<Error> =>
  isError(answer) ? new Failed(Cause.fail(answer)) : answer

/** A `run` that answers by position. What is not an array passes through, for the engine to refuse. */
export const positionalRun = <I, A>(run: BatcherOptions<I, A>["run"]): Run<I, A, unknown> => {
  const call = callOf(run)
  return (items, batch, running) =>
    Effect.map(call(items, batch, running), (answers) =>
      // The engine checks the shape of every answer.
      Array.isArray(answers) ? answers.map(toSlot<A>) : (answers as ReadonlyArray<A>)
    )
}

export const retryPolicy = ({ delay, maxDelay, times = 3, when }: RetryOptions): RetryPolicy<unknown> =>
  Effect.sync(() => {
    let retries = 0
    return (_now, error) =>
      Effect.sync(() => {
        if (retries >= times || (when !== undefined && !when(error))) return undefined
        const longest = backoff(millisOr(delay, 100), millisOr(maxDelay, 30_000), ++retries)
        return longest * (1 - Math.random() / 2)
      })
  })

/** `options` must have passed `promiseBatchRules`. */
export const promiseCallbacks = <I, A>(
  label: string,
  { limiter, onError, onEvent, retry }: Tuning<I>,
  run: Run<I, A, unknown>
): Callbacks<I, A, unknown> => ({
  run,
  turns: limiter && coreOf(label, "limiter", limiter, LimiterCore, "a limiter"),
  retry: retry && retryPolicy(retry),
  onError: onError && ((cause, items) => attempt(() => onError(Cause.squash(cause), items))),
  onEvent: onEvent && ((event) => attempt(() => onEvent(event)))
})

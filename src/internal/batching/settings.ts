/** The options that batchers and loaders share: their rules, their defaults, and the form that the engine reads. */
import type * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Batcher from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import type { Running } from "../runtime/execution.ts"
import type { Host } from "../runtime/host.ts"
import {
  aCount,
  aDuration,
  aFunction,
  aPositiveNumber,
  aString,
  invalid,
  millisOr,
  nested,
  oneOf,
  ruleWhere,
  table
} from "../support/options.ts"
import { type Meter, meterFor } from "../runtime/telemetry.ts"
import { DEFAULT_TIMEOUT, limitRules, LimiterCore } from "../limiting/core.ts"
import type { Failed } from "./answers.ts"
import type { RetryPolicy } from "./recovery.ts"
import { aWindow } from "./window.ts"

export const DEFAULT_CLOSE_TIMEOUT = 30_000

/** `run`, as the engine calls it. The answer is checked, as user code may give anything. */
export type Run<I, A, E> = (
  items: Array<I>,
  batch: Batcher.Batch,
  running: Running
) => Effect.Effect<ReadonlyArray<A | Failed<E>>, E | BatchError>

/** What a face has turned from its own form into the engine's. */
export interface Callbacks<I, A, E> {
  readonly run: Run<I, A, E>
  readonly turns?: LimiterCore | undefined
  readonly retry?: RetryPolicy<E | BatchError> | undefined
  /** A hook may return an Effect, which is run. */
  readonly onError?: ((cause: Cause.Cause<E | BatchError>, items: Array<I>) => unknown) | undefined
  readonly onEvent?: ((event: Batcher.Event) => unknown) | undefined
  /** For the library's own use of the engine, which has no metrics and no spans. */
  readonly unobserved?: boolean | undefined
}

export interface Settings<I, A, E> {
  readonly host: Host
  readonly label: string
  readonly run: Run<I, A, E>
  readonly turns: LimiterCore
  readonly meter: Meter | undefined
  readonly maxSize: number
  readonly maxWeight: number
  readonly weigh: ((item: I) => number) | undefined
  readonly partition: ((item: I) => unknown) | undefined
  readonly window: unknown
  /** Items gather as usual, but each has a call of `run` to itself. */
  readonly oneAtATime: boolean
  readonly capacity: number
  readonly overflow: Batcher.Overflow
  readonly retry: Callbacks<I, A, E>["retry"]
  readonly isolate: boolean | ((error: E | BatchError) => boolean)
  readonly onError: Callbacks<I, A, E>["onError"]
  readonly onEvent: Callbacks<I, A, E>["onEvent"]
  readonly closeTimeout: number
}

/** The options that mean the same on every face. */
export type Plain<I, E> = Batcher.CommonOptions<I, E> & { readonly window?: unknown }

/** Each face adds `retry` and `limiter`. */
export const batchRules = {
  run: aFunction,
  name: aString,
  maxSize: aCount,
  weight: nested(table({ of: aFunction, max: aPositiveNumber }, "of", "max")),
  window: aWindow,
  partition: aFunction,
  ...limitRules,
  isolate: ruleWhere("true, false or a predicate", Predicate.or(Predicate.isBoolean, Predicate.isFunction)),
  capacity: aCount,
  overflow: oneOf("wait", "fail", "dropOldest", "dropNewest"),
  onError: aFunction,
  onEvent: aFunction,
  closeTimeout: aDuration
}

const refuseOwnLimits = (label: string, options: object) => {
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && Object.hasOwn(limitRules, name)) {
      throw invalid(label, name, "a value", "nothing beside limiter, which stands in for it")
    }
  }
}

/** `options` must have passed `batchRules`. Throws `InvalidOptions` for a limit that is set beside a limiter. */
export const settingsOf = <I, A, E>(
  host: Host,
  label: string,
  options: Plain<I, E>,
  callbacks: Callbacks<I, A, E>,
  oneAtATime = false
): Settings<I, A, E> => {
  if (callbacks.turns !== undefined) refuseOwnLimits(label, options)
  return {
    host,
    label,
    run: callbacks.run,
    turns: callbacks.turns ?? new LimiterCore(host, label, options, DEFAULT_TIMEOUT),
    meter: callbacks.unobserved === true ? undefined : meterFor(host, options.name),
    maxSize: options.maxSize ?? 1000,
    maxWeight: options.weight?.max ?? Infinity,
    weigh: options.weight?.of,
    partition: options.partition,
    window: options.window,
    oneAtATime,
    capacity: options.capacity ?? 100_000,
    overflow: options.overflow ?? "wait",
    retry: callbacks.retry,
    isolate: options.isolate ?? false,
    onError: callbacks.onError,
    onEvent: callbacks.onEvent,
    closeTimeout: millisOr(options.closeTimeout, DEFAULT_CLOSE_TIMEOUT)
  }
}

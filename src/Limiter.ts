/** Limits how many calls run at once, how often they start, and how long they may wait and run. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BatchError } from "./Errors.ts"
import { limited, limiterRules } from "./internal/limiting/call.ts"
import type { Adaptive } from "./internal/limiting/controller.ts"
import { LimiterCore } from "./internal/limiting/core.ts"
import { DEFAULT_TIMEOUT } from "./internal/limiting/rules.ts"
import { currentHost } from "./internal/runtime/host.ts"
import { withCore } from "./internal/support/cores.ts"
import { labelOf } from "./internal/support/errors.ts"
import { check, table } from "./internal/support/options.ts"

export { adaptive, type AdaptiveOptions } from "./internal/limiting/adaptive.ts"
export type { Adaptive } from "./internal/limiting/controller.ts"
export { parseRetryAfter } from "./internal/limiting/retryAfterHeader.ts"

/** Limits for any effects. Pass one as the `limiter` option to make several batchers and loaders share them. */
export interface Limiter {
  /** Runs the effect when its turn comes, first come first served. */
  readonly run: <A, E, R>(
    effect: Effect.Effect<A, E, R>,
    options?: RunOptions | number
  ) => Effect.Effect<A, E | BatchError, R>
  /** Changes how many calls may run at once. Lowering it interrupts nothing, and 0 pauses the limiter. */
  readonly setConcurrency: { set(concurrency: number | Adaptive): Effect.Effect<void> }["set"]
  /** The counts at this moment. */
  readonly stats: Effect.Effect<Stats>
}

/** The options of one `run`. A number in their place is ignored, so that `Effect.forEach(effects, limiter.run)` works. */
export interface RunOptions {
  /** What the call takes from a rate by weight. 1 by default. */
  readonly weight?: number | undefined
}

/** At most `limit` units start in any period of length `per`. */
export interface Rate {
  readonly limit: number
  readonly per: Duration.Input
  /** What is counted. `"calls"` by default. */
  readonly unit?: "calls" | "items" | "weight" | undefined
}

/** The limits, which batchers and loaders also take. A number is milliseconds, and `Infinity` is no limit. */
export interface Options<E = unknown> {
  /** Shown in errors, spans and metrics. A loader's namespace in its cache, and required with one. */
  readonly name?: string | undefined
  /** Calls running at once, or `adaptive()`. Unbounded by default; 1 when `gap` is set. */
  readonly concurrency?: number | Adaptive | undefined
  /** One rate or several. A start takes from all of them or from none, and batches are cut to fit. */
  readonly rate?: Rate | ReadonlyArray<Rate> | undefined
  /** Gives a duration if the error says "slow down". Nothing under the limiter starts until it has passed. */
  readonly retryAfter?: { of(error: E): Duration.Input | null | undefined }["of"] | undefined
  /** The pause between one call's end and the next one's start. */
  readonly gap?: Duration.Input | undefined
  /** How long one call may run; time spent waiting does not count. 60 seconds by default. */
  readonly timeout?: Duration.Input | undefined
  /** How long a caller may wait for a turn. 60 seconds by default. Pushed items never expire. */
  readonly maxWait?: Duration.Input | undefined
}

/** What a service is doing at one moment. */
export interface Stats {
  /** Calls or items that are accepted and not running. */
  readonly waiting: number
  /** Calls or batches under way. */
  readonly running: number
  /** Nothing waits and nothing runs. */
  readonly idle: boolean
  /** The present limit, when the concurrency is `adaptive()`. */
  readonly concurrency?: number
}

const limiterOptions = table(limiterRules)

/** The service for a core, which is closed with the scope. */
const serviceOf = (limiter: LimiterCore): Effect.Effect<Limiter, never, Scope.Scope> =>
  Effect.as(
    Effect.addFinalizer(() => Effect.sync(() => limiter.close())),
    withCore<Limiter>(limiter, {
      run: (effect, options) => limited(limiter, effect, typeof options === "number" ? undefined : options),
      setConcurrency: (concurrency) => Effect.sync(() => limiter.setConcurrency(concurrency)),
      stats: Effect.sync(() => limiter.stats)
    })
  )

/** Builds a limiter. When the scope closes, calls that still wait fail with `Closed`; running ones go on. */
export const make = (options: Options = {}): Effect.Effect<Limiter, never, Scope.Scope> =>
  Effect.flatMap(currentHost<never>(), (host) => {
    const label = labelOf("Limiter", options?.name)
    check(label, limiterOptions, options)
    return serviceOf(new LimiterCore(host, label, options, DEFAULT_TIMEOUT))
  })

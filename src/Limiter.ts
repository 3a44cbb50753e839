/** Limits how many calls run at once, how often they start, and how long they may wait and run. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BatchError } from "./Errors.ts"
import { limited, limiterRules } from "./internal/limiting/call.ts"
import type { Adaptive } from "./internal/limiting/controller.ts"
import { LimiterCore } from "./internal/limiting/core.ts"
import { DEFAULT_TIMEOUT } from "./internal/limiting/rules.ts"
import { SharedCore, sharedRules } from "./internal/limiting/shared/core.ts"
import type { Store } from "./internal/limiting/shared/store.ts"
import { currentHost } from "./internal/runtime/host.ts"
import { withCore } from "./internal/support/cores.ts"
import { labelOf } from "./internal/support/errors.ts"
import { check, table } from "./internal/support/options.ts"

export { adaptive, type AdaptiveOptions } from "./internal/limiting/adaptive.ts"
export type { Adaptive } from "./internal/limiting/controller.ts"
export { parseRetryAfter } from "./internal/limiting/retryAfterHeader.ts"
export type { Amounts, Store, StoreReply, StoreReport } from "./internal/limiting/shared/store.ts"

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

/** The options of a limiter whose limits hold for all processes together. */
export interface SharedOptions<E = unknown> extends Options<E> {
  /** Limiters of one name in one store count together. */
  readonly name: string
  /** Calls running at once, in all processes. Unbounded by default; 1 when `gap` is set. */
  readonly concurrency?: number | undefined
  /** How long a dead process holds its turns. 30 seconds by default. */
  readonly lease?: Duration.Input | undefined
  /**
   * This process's own limits while the store is out of reach. A field that is left out keeps the main limit. With no
   * fallback, nothing starts until the store is back.
   */
  readonly fallback?: Pick<SharedOptions, "concurrency" | "rate"> | undefined
}

/** The store that `shared` needs. `Layers.limitsMemory` and `effect-batchloader/redis` provide it. */
export class LimitStore extends Context.Service<LimitStore, Store>()("effect-batchloader/LimitStore") {}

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
const sharedOptions = table(sharedRules, "name")

/** The service for a core, which is closed with the scope. */
const serviceOf = (limiter: LimiterCore, close: Effect.Effect<void>): Effect.Effect<Limiter, never, Scope.Scope> =>
  Effect.as(
    Effect.addFinalizer(() => close),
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
    const limiter = new LimiterCore(host, label, options, DEFAULT_TIMEOUT)
    return serviceOf(
      limiter,
      Effect.sync(() => limiter.close())
    )
  })

/** Builds a limiter that counts together with all others of its name in the `LimitStore`, in any process. */
export const shared = (options: SharedOptions): Effect.Effect<Limiter, never, LimitStore | Scope.Scope> =>
  Effect.flatMap(currentHost<LimitStore>(), (host) => {
    const label = labelOf("Limiter", options?.name)
    check(label, sharedOptions, options)
    const limiter = new SharedCore(host, label, options, Context.getUnsafe(host.context, LimitStore))
    return serviceOf(limiter, limiter.leave())
  })

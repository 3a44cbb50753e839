/** Limits how many calls run at once, how often they start, and how long they may wait and run. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BatchError } from "./Errors.ts"
import { currentHost } from "./internal/runtime/host.ts"
import { withCore } from "./internal/support/cores.ts"
import { limited, makeLimiter } from "./internal/limiting/call.ts"

/** Limits for any effects. Pass one as the `limiter` option to make several batchers and loaders share them. */
export interface Limiter {
  /** Runs the effect when its turn comes, first come first served. */
  readonly run: <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E | BatchError, R>
  /** Changes how many calls may run at once. Lowering it interrupts nothing. */
  readonly setConcurrency: (concurrency: number) => Effect.Effect<void>
  /** The counts at this moment. */
  readonly stats: Effect.Effect<Stats>
}

/** The limits, which batchers and loaders also take. A number is milliseconds, and `Infinity` is no limit. */
export interface Options {
  /** Shown in errors, spans and metrics. A loader's namespace in its cache, and required with one. */
  readonly name?: string | undefined
  /** Calls running at once. Unbounded by default; 1 when `gap` is set. */
  readonly concurrency?: number | undefined
  /** At most `limit` calls start in any period of length `per`. */
  readonly rate?: { readonly limit: number; readonly per: Duration.Input } | undefined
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
}

/** Builds a limiter. When the scope closes, calls that still wait fail with `Closed`; running ones go on. */
export const make = (options: Options = {}): Effect.Effect<Limiter, never, Scope.Scope> =>
  Effect.flatMap(currentHost<never>(), (host) => {
    const turns = makeLimiter(host, options)
    return Effect.as(
      Effect.addFinalizer(() => Effect.sync(() => turns.close())),
      withCore<Limiter>(turns, {
        run: (effect) => limited(host, turns, effect),
        setConcurrency: (concurrency) => Effect.sync(() => turns.setConcurrency(concurrency)),
        stats: Effect.sync(() => turns.stats)
      })
    )
  })

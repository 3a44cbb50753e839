import * as Effect from "effect/Effect"
import { withCore } from "../internal/support/cores.ts"
import { limited, makeLimiter } from "../internal/limiting/call.ts"
import type { Options } from "../Limiter.ts"
import { Abortable, attempt, promiseHost, runPromise } from "./bridge.ts"
import { closeable } from "./closeable.ts"
import type { Closeable, Limiter } from "./types.ts"

/** Limits how many calls run at once, how often they start, and how long they may wait and run. */
export const createLimiter = (options: Options = {}): Limiter & Closeable => {
  const turns = makeLimiter(promiseHost, options)
  const face = withCore<Limiter>(turns, {
    run: (task, callOptions) => {
      const context = new Abortable()
      const call = attempt(() => task(context), context)
      return runPromise(limited(promiseHost, turns, call), callOptions)
    },
    setConcurrency: (concurrency) => turns.setConcurrency(concurrency),
    stats: () => turns.stats
  })
  return closeable(face, () => Effect.sync(() => turns.close()))
}

import { DedupeCore } from "../internal/deduping/core.ts"
import { cleared } from "../internal/support/errors.ts"
import { Abortable, attempt, method, promiseHost } from "./bridge.ts"
import { closeable } from "./closeable.ts"
import type { Closeable, Dedupe, DedupeOptions } from "./types.ts"

/** One call of `run` for all concurrent callers of a key. */
export const createDedupe = <I, A>(options: DedupeOptions<I, A>): Dedupe<I, A> & Closeable => {
  const core = new DedupeCore<I, A, unknown>(promiseHost, options, (input, running) => {
    const context = new Abortable()
    return attempt(() => options.run(input, context), context, running)
  })
  return closeable<Dedupe<I, A>>(
    {
      call: method((caller, input) => core.join(input, caller)),
      forget: (input) => core.forget(input),
      extend: (input) => core.extend(input),
      clear: () => core.cancel(cleared(core.label)),
      stats: () => core.stats
    },
    () => core.close()
  )
}

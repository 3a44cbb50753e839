import { Deduper } from "../internal/deduper.ts"
import { cleared } from "../internal/errors.ts"
import { Abortable, attempt, method, promiseHost } from "./bridge.ts"
import { closeable } from "./closeable.ts"
import type { Closeable, Dedupe, DedupeOptions } from "./types.ts"

/** One call of `run` for all concurrent callers of a key. */
export const createDedupe = <I, A>(options: DedupeOptions<I, A>): Dedupe<I, A> & Closeable => {
  const deduper = new Deduper<I, A, unknown>(promiseHost, options, (input, running) => {
    const context = new Abortable()
    return attempt(() => options.run(input, context), context, running)
  })
  return closeable<Dedupe<I, A>>(
    {
      call: method((caller, input) => deduper.join(input, caller)),
      forget: (input) => deduper.forget(input),
      extend: (input) => deduper.extend(input),
      clear: () => deduper.cancel(cleared(deduper.label)),
      stats: () => deduper.stats
    },
    () => deduper.close()
  )
}

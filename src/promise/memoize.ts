import { Memo } from "../internal/loading/memo.ts"
import { allOrFirstFailure, gather } from "../internal/runtime/gather.ts"
import { invalid } from "../internal/support/options.ts"
import { method, runPromise } from "./bridge.ts"
import { coreBehind, eachSettled, loadOf } from "./loader.ts"
import type { Loader } from "./types.ts"

/**
 * A loader for one request, which remembers the values that it has loaded. Batches, deduplication, limits and the cache
 * are still those of `shared`, and so are the methods that do not load. It needs no closing.
 */
export const memoize = <K, V>(shared: Loader<K, V>): Loader<K, V> => {
  const core = coreBehind(shared)
  if (core === undefined) throw invalid("memoize", "loader", "something else", "a loader that this library built")
  const memo = new Memo(core)
  return {
    load: loadOf(core, memo),
    loadMany: method((waiter, keys) => gather(memo, keys, waiter, allOrFirstFailure)),
    loadEach: method((waiter, keys) => gather(memo, keys, waiter, eachSettled)),
    prime: (key, value, options) => runPromise(core.prime(key, value, memo), options),
    complete: shared.complete,
    invalidate: shared.invalidate,
    invalidateAll: shared.invalidateAll,
    flush: shared.flush,
    clear: shared.clear,
    stats: shared.stats
  }
}

// A loader or a sink on either face, behind one interface of promises. Nothing here ever closes one.
import { Context, Effect, Schedule, Scope } from "effect"
import { Batcher, Cache, Dedupe, Limiter, Loader } from "effect-batchloader"
import * as P from "effect-batchloader/promise"

const unclosed = (make) => Effect.runSync(Scope.provide(make, Scope.makeUnsafe()))

const promised = (service) =>
  Object.fromEntries(
    Object.entries(service).map(([name, method]) => [
      name,
      (input, options) => Effect.runPromise(Effect.isEffect(method) ? method : method(input), options)
    ])
  )

const forEffect = ({ retry, run, ...options }) => ({
  ...options,
  ...(retry && { retry: Schedule.max([Schedule.spaced(retry.delay), Schedule.recurs(retry.times)]) }),
  run: (...args) => Effect.tryPromise(async () => run(...args))
})

export const faces = {
  Promise: {
    loader: (options, store) => P.createLoader(store ? { ...options, cache: { ...options.cache, store } } : options),
    sink: P.createSink,
    dedupe: P.createDedupe,
    limiter: P.createLimiter
  },
  Effect: {
    loader: (options, store = Cache.memory()) => {
      const context = Context.make(Cache.Cache, "namespace" in store ? store : Cache.adapter(store))
      return promised(unclosed(Effect.provideContext(Loader.make(forEffect(options)), context)))
    },
    sink: (options) => promised(unclosed(Batcher.sink(forEffect(options)))),
    dedupe: (options) => promised(unclosed(Dedupe.make(forEffect(options)))),
    limiter: (options) => unclosed(Limiter.make(options))
  }
}

/** A store that answers with promises. */
export const slowStore = (map = new Map()) => ({
  get: async (key) => map.get(key),
  set: async (key, value) => map.set(key, value),
  delete: async (key) => map.delete(key),
  clear: async () => map.clear()
})

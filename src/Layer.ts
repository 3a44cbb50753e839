/** A Layer for each service. The index exports this module as `Layers`. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Batcher from "./Batcher.ts"
import * as Cache from "./Cache.ts"
import * as Dedupe from "./Dedupe.ts"
import * as DurableQueue from "./DurableQueue.ts"
import { testStore } from "./internal/caching/testStore.ts"
import * as Limiter from "./Limiter.ts"
import * as Loader from "./Loader.ts"

/** Provides a batcher, as `Batcher.make` builds it. */
export const batcher = <Id, I, A, E, R = never, R1 = never, R2 = never, R3 = never, R4 = never, R5 = never>(
  key: Context.Key<Id, Batcher.Batcher<I, A, E>>,
  options: Batcher.Answering<NoInfer<I>, NoInfer<A>, NoInfer<E>, NoInfer<E>, R> &
    Batcher.Tuning<NoInfer<I>, NoInfer<E>, R1, R2, R3, R4, R5>
): Layer.Layer<Id, never, Exclude<R | R1 | R2 | R3 | R4 | R5, Scope.Scope>> =>
  Layer.effect(key, Batcher.make<I, A, E, E, R, R1, R2, R3, R4, R5>(options))

/** Provides a batcher whose `run` has no answers, as `Batcher.sink` builds it. */
export const sink = <Id, I, E, R = never, R1 = never, R2 = never, R3 = never, R4 = never, R5 = never>(
  key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
  options: Batcher.Consuming<NoInfer<I>, NoInfer<E>, R> & Batcher.Tuning<NoInfer<I>, NoInfer<E>, R1, R2, R3, R4, R5>
): Layer.Layer<Id, never, Exclude<R | R1 | R2 | R3 | R4 | R5, Scope.Scope>> =>
  Layer.effect(key, Batcher.sink<I, E, R, R1, R2, R3, R4, R5>(options))

/** Provides a Dedupe. */
export const dedupe = <Id, I, A, E, R = never>(
  key: Context.Key<Id, Dedupe.Dedupe<I, A, E>>,
  options: Dedupe.Options<NoInfer<I>, NoInfer<A>, NoInfer<E>, R>
): Layer.Layer<Id, never, Exclude<R, Scope.Scope>> => Layer.effect(key, Dedupe.make(options))

/** Provides a limiter. */
export const limiter = <Id>(key: Context.Key<Id, Limiter.Limiter>, options?: Limiter.Options): Layer.Layer<Id> =>
  Layer.effect(key, Limiter.make(options))

/** Provides a loader, as `Loader.make` builds it. For the other kinds, use `Layer.effect(key, Loader.findById(…))`. */
export const loader = <
  Id,
  K,
  V,
  E,
  R = never,
  C extends Loader.CacheOptions<V> | undefined = undefined,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
  R5 = never
>(
  key: Context.Key<Id, Loader.Loader<K, V, E>>,
  options: Batcher.Answering<NoInfer<K>, NoInfer<V>, NoInfer<E>, NoInfer<E>, R> &
    Loader.Keyed<NoInfer<K>, C & (Loader.CacheOptions<NoInfer<V>> | undefined)> &
    Batcher.Tuning<NoInfer<K>, NoInfer<E>, R1, R2, R3, R4, R5>
): Layer.Layer<Id, never, Exclude<R | Loader.CacheFor<C> | R1 | R2 | R3 | R4 | R5, Scope.Scope>> =>
  Layer.effect(key, Loader.make<K, V, E, E, R, C, R1, R2, R3, R4, R5>(options))

/** A cache in memory, which drops the least recently used entry when it is full. */
export const cacheMemory = (options?: Cache.MemoryOptions): Layer.Layer<Cache.Cache> =>
  Layer.sync(Cache.Cache, () => Cache.memory(options))

/** A cache that keeps nothing. Loads are still deduplicated and batched. */
export const cacheNone: Layer.Layer<Cache.Cache> = Layer.sync(Cache.Cache, Cache.none)

/** A cache over any `{ get, set, delete, clear }`, such as a Map, an lru-cache or a Keyv. */
export const cacheAdapter = (store: Cache.KeyValueStore, options?: Cache.AdapterOptions): Layer.Layer<Cache.Cache> =>
  Layer.sync(Cache.Cache, () => Cache.adapter(store, options))

/** A cache that records its calls and can be told to fail or stall, through the `Cache.TestCache` service. */
export const cacheTest: Layer.Layer<Cache.Cache | Cache.TestCache> = Layer.syncContext(() => {
  const { controls, store } = testStore()
  return Context.add(Context.make(Cache.Cache, store), Cache.TestCache, controls)
})

/** Provides a durable queue, over the `QueueStore` that it needs. */
export const queue = <Id, A>(
  key: Context.Key<Id, DurableQueue.DurableQueue<A>>,
  options: DurableQueue.Options<NoInfer<A>>
): Layer.Layer<Id, never, DurableQueue.QueueStore> => Layer.effect(key, DurableQueue.make(options))

/** A store for durable queues in this process's memory, for tests and development. */
export const queueMemory: Layer.Layer<DurableQueue.QueueStore> = Layer.sync(
  DurableQueue.QueueStore,
  DurableQueue.memory
)

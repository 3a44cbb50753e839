/** A Layer for each service. The index exports this module as `Layers`. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Batcher from "./Batcher.ts"
import * as Cache from "./Cache.ts"
import * as Dedupe from "./Dedupe.ts"
import * as DurableQueue from "./DurableQueue.ts"
import { testStore } from "./internal/caching/testStore.ts"
import { memoryStore as memoryLimitStore } from "./internal/limiting/shared/memory.ts"
import type { Given, InferredAs } from "./internal/support/inference.ts"
import * as Limiter from "./Limiter.ts"
import * as Loader from "./Loader.ts"

type Answering<I, A, E, R, RLater> = Batcher.Answering<Given<I>, Given<A>, Given<E>, Given<E>, R, Given<E>, RLater>

// The signatures are those of the constructors, but the service's key gives the types of items, answers and errors.

/** Provides a batcher, as `Batcher.make` builds it. */
export const batcher: {
  /** Provides a batcher, as `Batcher.make` builds it. */
  <Id, I, A, E, R = never>(
    key: Context.Key<Id, Batcher.Batcher<I, A, E>>,
    options: Batcher.Options<Given<I>, Given<A>, Given<E>, Given<E>, R>
  ): Layer.Layer<Id, never, Exclude<R, Scope.Scope>>
  <Id, I, A, E, R = never, R1 = never, R2 = never, R3 = never, R4 = never, R5 = never, RLater = R>(
    key: Context.Key<Id, Batcher.Batcher<I, A, E>>,
    options: Batcher.Options<Given<I>, Given<A>, Given<E>, Given<E>, Given<R | R1 | R2 | R3 | R4 | R5 | RLater>> &
      InferredAs<I, Answering<I, A, E, R, RLater> & Batcher.Tuning<Given<I>, Given<E>, R1, R2, R3, R4, R5>>
  ): Layer.Layer<Id, never, Exclude<R | Given<R1 | R2 | R3 | R4 | R5 | RLater>, Scope.Scope>>
} = <Id, I, A, E, R>(key: Context.Key<Id, Batcher.Batcher<I, A, E>>, options: Batcher.Options<I, A, E, E, R>) =>
  Layer.effect(key, Batcher.make<I, A, E, E, R>(options))

/** Provides a batcher whose `run` has no answers, as `Batcher.sink` builds it. */
export const sink: {
  /** Provides a batcher whose `run` has no answers, as `Batcher.sink` builds it. */
  <Id, I, E, R = never>(
    key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
    options: Batcher.SinkOptions<Given<I>, Given<E>, R>
  ): Layer.Layer<Id, never, Exclude<R, Scope.Scope>>
  <Id, I, E, R = never>(
    key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
    options: Batcher.NonEmptySinkOptions<Given<I>, Given<E>, R>
  ): Layer.Layer<Id, never, Exclude<R, Scope.Scope>>
  <Id, I, E, R = never, R1 = never, R2 = never, R3 = never, R4 = never, R5 = never>(
    key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
    options: Batcher.NonEmptySinkOptions<Given<I>, Given<E>, Given<R | R1 | R2 | R3 | R4 | R5>> &
      InferredAs<
        I,
        Pick<Batcher.NonEmptySinkOptions<Given<I>, Given<E>, R>, "run"> &
          Batcher.Tuning<Given<I>, Given<E>, R1, R2, R3, R4, R5>
      >
  ): Layer.Layer<Id, never, Exclude<R | Given<R1 | R2 | R3 | R4 | R5>, Scope.Scope>>
  <Id, I, E, R = never, R1 = never, R2 = never, R3 = never, R4 = never, R5 = never>(
    key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
    options: Batcher.SinkOptions<Given<I>, Given<E>, Given<R | R1 | R2 | R3 | R4 | R5>> &
      InferredAs<I, Batcher.Consuming<Given<I>, Given<E>, R> & Batcher.Tuning<Given<I>, Given<E>, R1, R2, R3, R4, R5>>
  ): Layer.Layer<Id, never, Exclude<R | Given<R1 | R2 | R3 | R4 | R5>, Scope.Scope>>
} = <Id, I, E, R>(
  key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
  options: Batcher.SinkOptions<I, E, R> | Batcher.NonEmptySinkOptions<I, E, R>
) =>
  // `Batcher.sink` takes either, in two signatures.
  Layer.effect(key, Batcher.sink(options as Batcher.SinkOptions<I, E, R>))

/** Provides a Dedupe. */
export const dedupe = <Id, I, A, E, R = never>(
  key: Context.Key<Id, Dedupe.Dedupe<I, A, E>>,
  options: Dedupe.Options<NoInfer<I>, NoInfer<A>, NoInfer<E>, R>
): Layer.Layer<Id, never, Exclude<R, Scope.Scope>> => Layer.effect(key, Dedupe.make(options))

/** Provides a limiter. */
export const limiter = <Id>(key: Context.Key<Id, Limiter.Limiter>, options?: Limiter.Options): Layer.Layer<Id> =>
  Layer.effect(key, Limiter.make(options))

/** A store for shared limiters in this process's memory, for tests and development. */
export const limitsMemory: Layer.Layer<Limiter.LimitStore> = Layer.sync(Limiter.LimitStore, memoryLimitStore)

/** Provides a loader, as `Loader.make` builds it. For other kinds, use `Layer.effect(key, Loader.findById(…))`. */
export const loader: {
  /** Provides a loader, as `Loader.make` builds it. For other kinds, use `Layer.effect(key, Loader.findById(…))`. */
  <Id, K, V, E, R = never>(
    key: Context.Key<Id, Loader.Loader<K, V, E>>,
    options: Loader.Options<Given<K>, Given<V>, Given<E>, Given<E>, R> & Loader.Uncached
  ): Layer.Layer<Id, never, Exclude<R, Scope.Scope>>
  <Id, K, V, E, R = never>(
    key: Context.Key<Id, Loader.Loader<K, V, E>>,
    options: Loader.Options<Given<K>, Given<V>, Given<E>, Given<E>, R> & Loader.Cached
  ): Layer.Layer<Id, never, Exclude<R | Cache.Cache, Scope.Scope>>
  <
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
    R5 = never,
    RLater = R
  >(
    key: Context.Key<Id, Loader.Loader<K, V, E>>,
    options: Loader.Options<Given<K>, Given<V>, Given<E>, Given<E>, Given<R | R1 | R2 | R3 | R4 | R5 | RLater>> &
      Loader.Uncached &
      InferredAs<K, Answering<K, V, E, R, RLater> & Loader.Needs<Given<K>, E, C, R1, R2, R3, R4, R5>>
  ): Layer.Layer<Id, never, Exclude<R | Loader.CacheFor<C> | Given<R1 | R2 | R3 | R4 | R5 | RLater>, Scope.Scope>>
  <
    Id,
    K,
    V,
    E,
    R = never,
    C extends Loader.CacheOptions<V> | undefined = Loader.CacheOptions<V>,
    R1 = never,
    R2 = never,
    R3 = never,
    R4 = never,
    R5 = never,
    RLater = R
  >(
    key: Context.Key<Id, Loader.Loader<K, V, E>>,
    options: Loader.Options<Given<K>, Given<V>, Given<E>, Given<E>, Given<R | R1 | R2 | R3 | R4 | R5 | RLater>> &
      Loader.NamedIfCached &
      InferredAs<K, Answering<K, V, E, R, RLater> & Loader.Needs<Given<K>, E, C, R1, R2, R3, R4, R5>>
  ): Layer.Layer<Id, never, Exclude<R | Loader.CacheFor<C> | Given<R1 | R2 | R3 | R4 | R5 | RLater>, Scope.Scope>>
} = <Id, K, V, E, R>(key: Context.Key<Id, Loader.Loader<K, V, E>>, options: Loader.Options<K, V, E, E, R>) =>
  // The signatures above add `Cache` where there is a cache.
  Layer.effect(key, Loader.make(options as typeof options & Loader.Uncached))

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

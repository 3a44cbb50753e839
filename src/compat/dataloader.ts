/** A drop-in for dataloader 2.2.3, quirks included, that runs its batches on this library's engine. */
import type * as Duration from "effect/Duration"
import type { RetryOptions } from "../promise/types.ts"
import { checkedOptions, isArrayLike, misuse, type Settings } from "./dataloader/options.ts"
import { Rounds } from "./dataloader/rounds.ts"

/** Batches the loads of one tick, and remembers each key's promise. */
class DataLoader<K, V, C = K> {
  /** The `name` option. Metrics are labelled with it. */
  name: string | null
  /** @internal */
  readonly _settings: Settings<K, V, C>
  /** @internal */
  readonly _rounds: Rounds<K, V>

  constructor(batchLoadFn: DataLoader.BatchLoadFn<K, V>, options?: DataLoader.Options<K, V, C>) {
    this._settings = checkedOptions(batchLoadFn, options)
    this._rounds = new Rounds(this, this._settings)
    this.name = this._settings.name
  }

  /** The value of one key. A remembered one still waits for the current batch, so that what follows it batches too. */
  load(key: K): Promise<V> {
    if (key === undefined || key === null) throw misuse("load takes a key", key)
    const round = this._rounds.current()
    const { cacheMap } = this._settings
    if (cacheMap === null) return round.load(key)
    const cacheKey = this._settings.cacheKeyFn.call(this, key)
    const remembered = cacheMap.get(cacheKey)
    if (remembered) return round.follow(remembered)
    const promise = round.load(key)
    cacheMap.set(cacheKey, promise)
    return promise
  }

  /** The value or the error of each key, in order. */
  loadMany(keys: ArrayLike<K>): Promise<Array<V | Error>> {
    if (!isArrayLike(keys)) throw misuse("loadMany takes an array of keys", keys)
    const loads: Array<Promise<V | Error>> = []
    // The index is within the length, and `load` refuses a hole.
    for (let index = 0; index < keys.length; index++) loads.push(this.load(keys[index]!).catch((error: Error) => error))
    return Promise.all(loads)
  }

  /** Forgets a key. */
  clear(key: K): this {
    this._settings.cacheMap?.delete(this._settings.cacheKeyFn.call(this, key))
    return this
  }

  /** Forgets every key. */
  clearAll(): this {
    this._settings.cacheMap?.clear()
    return this
  }

  /** Remembers a value or an error for a key that has none yet. */
  prime(key: K, value: V | PromiseLike<V> | Error): this {
    const { cacheMap } = this._settings
    if (cacheMap === null) return this
    const cacheKey = this._settings.cacheKeyFn.call(this, key)
    if (cacheMap.get(cacheKey) !== undefined) return this
    const promise = value instanceof Error ? Promise.reject(value) : Promise.resolve(value)
    // An error that nobody loads is no unhandled rejection.
    if (value instanceof Error) promise.catch(() => {})
    cacheMap.set(cacheKey, promise)
    return this
  }
}

declare namespace DataLoader {
  /** Where a loader remembers its promises. */
  type CacheMap<K, V> = {
    get(key: K): V | void
    set(key: K, value: V): unknown
    delete(key: K): unknown
    clear(): unknown
  }

  /** One value or `Error` for each key, by position. `this` is the loader. */
  type BatchLoadFn<K, V> = (keys: ReadonlyArray<K>) => PromiseLike<ArrayLike<V | Error>>

  /** dataloader's options, and four limits. Nothing is limited by default. */
  type Options<K, V, C = K> = {
    /** `false` sends each key alone. */
    batch?: boolean
    /** Keys in one batch. */
    maxBatchSize?: number
    /** Is called for each new batch, with the function that sends it. */
    batchScheduleFn?: (callback: () => void) => void
    /** `false` remembers nothing, and sends a key as often as it is asked for. */
    cache?: boolean
    /** What a key is remembered under. By default the key itself, compared by identity. */
    cacheKeyFn?: (key: K) => C
    /** A `Map` by default. `null` is the same as `cache: false`. */
    cacheMap?: CacheMap<C, Promise<V>> | null
    /** Shown in errors and metrics. */
    name?: string | null
    /** Batches running at once. */
    concurrency?: number
    /** At most `limit` batches start in any period of length `per`. */
    rate?: { readonly limit: number; readonly per: Duration.Input }
    /** How long one call of the batch function may take. */
    timeout?: Duration.Input
    /** Sends a batch again when it fails as a whole. An `Error` in a slot is an answer, and is not retried. */
    retry?: RetryOptions
  }
}

export { DataLoader, DataLoader as default }

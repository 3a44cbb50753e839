import type { ICache, Key } from "./types.ts"

/** A cache in memory. It has no bound and no expiry. */
export class MapCache<T> implements ICache<T> {
  readonly #entries = new Map<Key, T>()

  async get(key: Key): Promise<T | undefined> {
    return this.#entries.get(key)
  }

  async set(key: Key, data: T): Promise<void> {
    this.#entries.set(key, data)
  }

  async delete(key: Key): Promise<void> {
    this.#entries.delete(key)
  }

  async clear(): Promise<void> {
    this.#entries.clear()
  }
}

/** A cache that keeps nothing, and so fits values of any type. */
export class StubCache implements ICache<unknown> {
  async get(_key: Key): Promise<undefined> {}
  async set(_key: Key, _data: unknown): Promise<void> {}
  async delete(_key: Key): Promise<void> {}
  async clear(): Promise<void> {}
}

/** Passes every call on to `cache`. Without one it keeps nothing. */
export class CacheAdapter<T> implements ICache<T> {
  readonly #inner: ICache<T>

  constructor(cache?: ICache<T>) {
    this.#inner = cache ?? new StubCache()
  }

  async get(key: Key): Promise<T | undefined> {
    return this.#inner.get(key)
  }

  async set(key: Key, data: T): Promise<void> {
    await this.#inner.set(key, data)
  }

  async delete(key: Key): Promise<void> {
    await this.#inner.delete(key)
  }

  async clear(): Promise<void> {
    await this.#inner.clear()
  }
}

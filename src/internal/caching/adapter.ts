/** A store over any `{ get, set, delete, clear }`. Its keys and entries are a stored format: see docs/caching.md. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Cache from "../../Cache.ts"
import { CacheError } from "../../Errors.ts"
import { aPositiveDuration, check, checkValue, ruleWhere, table } from "../support/options.ts"
import { encodeAll, withUndecodable } from "./codec.ts"
import { atNow } from "./memory.ts"

const FORMAT = 1

/** `null` is "never", as Infinity does not survive JSON. */
interface Stored {
  readonly format: typeof FORMAT
  readonly value: unknown
  readonly freshUntil: number | null
  readonly expiresAt: number | null
}

export const aKeyValueStore = ruleWhere(
  "{ get, set, delete, clear }",
  (value) =>
    Predicate.isObject(value) && ["get", "set", "delete", "clear"].every((name) => Predicate.isFunction(value[name]))
)

const isTime = (value: unknown) => value === null || typeof value === "number"
const isStored = (value: unknown): value is Stored =>
  Predicate.isObject(value) && value.format === FORMAT && isTime(value.freshUntil) && isTime(value.expiresAt)
const finite = (time: number) => (time === Infinity ? null : time)

const makeNamespace = <V>(
  store: Cache.KeyValueStore,
  name: string,
  codec: Cache.Codec<V> | undefined
): Cache.Namespace<V> => {
  const label = `Cache ${JSON.stringify(name)}`
  // JSON text has one end, and escapes lone surrogates, so no two names and keys give the same string.
  const prefix = `${JSON.stringify(name)}:`
  const keyOf = (key: string) => prefix + JSON.stringify(key)

  /** Waits for every call, even after one has failed, so that none lands after the caller has moved on. */
  const each = <T, B>(inputs: ReadonlyArray<T>, call: (input: T) => B | PromiseLike<B>) =>
    Effect.flatMap(
      Effect.promise(() => Promise.allSettled(inputs.map(async (input) => call(input)))),
      (results) => {
        const values: Array<Awaited<B>> = []
        for (const result of results) {
          if (result.status === "fulfilled") values.push(result.value)
          else return Effect.fail(new CacheError({ message: `${label}: the store failed`, cause: result.reason }))
        }
        return Effect.succeed(values)
      }
    )

  const decodeAll = (found: Array<unknown>, now: number): Effect.Effect<Array<Cache.Lookup<V>>> => {
    let undecodable = 0
    const lookups = found.map((stored): Cache.Lookup<V> => {
      if (stored === undefined || stored === null) return {}
      try {
        if (!isStored(stored)) throw new TypeError("not an entry")
        if ((stored.expiresAt ?? Infinity) <= now) return {}
        if (codec !== undefined && typeof stored.value !== "string") throw new TypeError("not encoded")
        // With no codec the store holds the very value that was written; with one, its text.
        const value = codec === undefined ? (stored.value as V) : codec.decode(stored.value as string)
        return { entry: { value, freshUntil: stored.freshUntil ?? Infinity } }
      } catch {
        undecodable++
        return {}
      }
    })
    return withUndecodable(label, undecodable, lookups)
  }

  const writeAll = (writes: ReadonlyArray<Cache.Write<unknown>>, now: number) => {
    let abandoned = false
    const set = async ({ grace = 0, key, ttl = Infinity, value }: Cache.Write<unknown>) => {
      const stored: Stored = {
        format: FORMAT,
        value,
        freshUntil: finite(now + ttl),
        expiresAt: finite(now + ttl + grace)
      }
      await store.set(keyOf(key), stored)
      // Nobody waits for this write any more, so it may have landed on top of a later invalidation.
      if (abandoned) await store.delete(keyOf(key))
    }
    return Effect.onInterrupt(each(writes, set), () => Effect.sync(() => (abandoned = true)))
  }

  const remove = (keys: ReadonlyArray<string>) => Effect.asVoid(each(keys, (key) => store.delete(key)))

  return {
    read: (keys) =>
      Effect.flatMap(
        each(keys, (key) => store.get(keyOf(key))),
        (found) => Effect.flatten(atNow((now) => decodeAll(found, now)))
      ),
    write: (writes) =>
      Effect.flatten(
        atNow((now) => {
          const { encoded, refusal } = codec ? encodeAll(name, codec, writes) : { encoded: writes, refusal: undefined }
          return Effect.andThen(writeAll(encoded, now), refusal === undefined ? Effect.void : Effect.fail(refusal))
        })
      ),
    remove: (keys) => remove(keys.map(keyOf)),
    clear: Effect.suspend(() => {
      const keys = store.keys?.()
      if (!Predicate.isIterable(keys)) return Effect.asVoid(each([store], () => store.clear()))
      return remove([...keys].filter(Predicate.isString).filter((key) => key.startsWith(prefix)))
    })
  }
}

const adapterOptions = table({ timeout: aPositiveDuration })

/** Throws `InvalidOptions`. */
export const adapter = (store: Cache.KeyValueStore, options: Cache.AdapterOptions = {}): Cache.Store => {
  checkValue("Cache adapter", "store", aKeyValueStore, store)
  check("Cache adapter", adapterOptions, options)
  return { timeout: options.timeout, namespace: (name, codec) => makeNamespace(store, name, codec) }
}

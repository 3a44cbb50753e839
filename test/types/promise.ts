import { Context, Effect, type Layer } from "effect"
import type * as Effects from "effect-batchloader"
import * as P from "effect-batchloader/promise"
import Keyv from "keyv"
import { LRUCache } from "lru-cache"
import { expectTypeOf } from "vitest"
import { Db, type DbError, fetchPosts, fetchUser, fetchUsers, ids, NotFound, Post, User, user } from "./app.ts"

type Loader<K, V> = P.Loader<K, V> & P.Closeable
type Batcher<I, A> = P.Batcher<I, A> & P.Closeable
const name = "users"

const users = P.createLoader({ run: (keys: ReadonlyArray<number>, { signal }) => fetchUsers(keys, signal) })
expectTypeOf(users).toEqualTypeOf<Loader<number, User>>()
expectTypeOf(P.createLoader<number, User>({ run: (keys) => fetchUsers(keys) })).toEqualTypeOf<Loader<number, User>>()
expectTypeOf(P.createLoader({ run: (keys: ReadonlyArray<number>) => keys.map(String) })).toEqualTypeOf<
  Loader<number, string>
>()
expectTypeOf(P.createEachLoader({ run: (id: number, { signal }) => fetchUser(id, signal) })).toEqualTypeOf<
  Loader<number, User>
>()
expectTypeOf(
  P.createLoaderById({
    run: (keys: ReadonlyArray<number>, { signal }) => fetchUsers(keys, signal),
    id: (row) => row.id
  })
).toEqualTypeOf<Loader<number, User | undefined>>()
expectTypeOf(P.createGroupedLoader({ run: fetchPosts, id: (row) => row.authorId })).toEqualTypeOf<
  Loader<number, Array<Post>>
>()

// `run` has its array to itself, so it may take a mutable one, as many database clients do.
declare const findMany: (keys: Array<number>) => Promise<Array<User>>
expectTypeOf(P.createLoader({ run: findMany })).toEqualTypeOf<Loader<number, User>>()
expectTypeOf(P.createLoaderById({ run: findMany, id: (row) => row.id })).toEqualTypeOf<
  Loader<number, User | undefined>
>()

// An `Error` in a slot is no value. For one with fields of its own, the types have to be named.
expectTypeOf(
  P.createLoader({
    run: async (keys: ReadonlyArray<number>) => keys.map((id) => (id > 0 ? user : new Error("absent")))
  })
).toEqualTypeOf<Loader<number, User>>()
expectTypeOf(
  P.createBatcher<number, User>({
    run: async (items) => items.map((id) => (id > 0 ? user : new NotFound({ id })))
  })
).toEqualTypeOf<Batcher<number, User>>()
expectTypeOf(
  P.createLoader({
    run: (keys: ReadonlyArray<number>) => keys.map((id) => (id > 1 ? id : id > 0 ? null : new RangeError()))
  })
).toEqualTypeOf<Loader<number, number | null>>()

// A row that only looks like an `Error` is a value.
declare const fetchComments: (keys: ReadonlyArray<number>) => Promise<Array<{ name: string; message: string }>>
expectTypeOf(P.createLoader({ run: fetchComments })).toEqualTypeOf<Loader<number, { name: string; message: string }>>()

// A function of your own may wrap a constructor for any types.
export const cachedBy = <K, V>(run: (keys: Array<K>) => Promise<Array<V>>): P.Loader<K, V> =>
  P.createLoader({ name, run, cache: { codec: P.json } })

// Callbacks need no annotations.
expectTypeOf(
  P.createLoader({
    name,
    run: (keys: ReadonlyArray<number>, { signal }) => fetchUsers(keys, signal),
    key: (id) => id.toFixed(),
    partition: (id) => id % 2,
    weight: { of: (id) => id, max: 100 },
    window: P.Window.debounce(5),
    limiter: P.createLimiter({ concurrency: 2 }),
    retry: { times: 2, delay: "10 millis", when: (error) => error instanceof P.BatchError },
    cache: { ttl: (value) => value.id, schema: User, store: P.memoryStore() },
    onError: async (_error, keys) => expectTypeOf(keys).toEqualTypeOf<ReadonlyArray<number>>(),
    onEvent: (event) => event._tag === "BatchStarted" && event.size
  })
).toEqualTypeOf<Loader<number, User>>()
expectTypeOf(
  P.createGroupedLoader({
    name,
    run: fetchPosts,
    id: (row) => row.authorId,
    cache: { ttl: (rows) => rows.length, schema: Post }
  })
).toEqualTypeOf<Loader<number, Array<Post>>>()
for (const store of [new Map(), new LRUCache<string, object>({ max: 1 }), new Keyv()]) {
  expectTypeOf(
    P.createLoaderById({ name, run: findMany, id: (row) => row.id, cache: { store, codec: P.json, missTtl: 5 } })
  ).toEqualTypeOf<Loader<number, User | undefined>>()
}

expectTypeOf(P.createSink({ run: async (_rows: ReadonlyArray<User>) => {}, partition: (row) => row.id })).toEqualTypeOf<
  Batcher<User, void>
>()
expectTypeOf(
  P.createFold({ initial: () => 0, add: (sum, row: User) => sum + row.id, run: (sum) => sum.toFixed() })
).toEqualTypeOf<Batcher<User, void>>()
expectTypeOf(
  P.createDedupe({ run: (id: number, { signal }) => fetchUser(id, signal), key: (id) => id.toFixed() })
).toEqualTypeOf<P.Dedupe<number, User> & P.Closeable>()
expectTypeOf(P.createDedupe<void, User>({ run: () => fetchUser(1) }).call()).toEqualTypeOf<Promise<User>>()
expectTypeOf(P.createLimiter().run(({ signal }) => fetchUser(1, signal))).toEqualTypeOf<Promise<User>>()
expectTypeOf(P.through(P.createBatcher({ run: findMany }), ids)).toEqualTypeOf<AsyncIterable<User>>()

// @ts-expect-error `run` gives no array.
P.createLoader({ run: async (keys: ReadonlyArray<number>) => keys.length })
// @ts-expect-error The schema is for another value.
P.createLoader({ name, run: findMany, cache: { schema: Post } })
// @ts-expect-error There is no such option.
P.createLoader({ name, run: findMany, cache: { ttl: 1, staleTime: 1 } })
// @ts-expect-error The keys are numbers.
P.createLoaderById({ run: findMany, id: (row) => row.name })
// @ts-expect-error That window needs a service.
P.createLoader({ run: findMany, window: P.Window.custom(Db) })

// The methods.
expectTypeOf(Promise.all(ids.map(users.load))).toEqualTypeOf<Promise<Array<User>>>()
expectTypeOf(users.load(1, { signal: AbortSignal.abort() })).toEqualTypeOf<Promise<User>>()
expectTypeOf(users.loadEach(ids)).toEqualTypeOf<Promise<Array<PromiseSettledResult<User>>>>()
expectTypeOf(users.stats().hits).toEqualTypeOf<number>()
expectTypeOf(users).toExtend<AsyncDisposable>()
// @ts-expect-error The keys are numbers.
void users.load("1")
// @ts-expect-error That is no user.
void users.prime(1, { id: 1 })

// An Effect application keeps its types in plain TypeScript.
class Users extends Context.Service<Users, Effects.Loader.Loader<number, User, DbError>>()("Users") {}
class Others extends Context.Service<Others, Effects.Loader.Loader<number, User, DbError>>()("Others") {}
class Inserts extends Context.Service<Inserts, Effects.Batcher.Batcher<User, void, DbError>>()("Inserts") {}
declare const complete: Layer.Layer<Users | Inserts, DbError>
declare const uncached: Layer.Layer<Users, never, Effects.Cache.Cache>

const app = P.fromLayer(complete)
expectTypeOf(app.loader(Users)).toEqualTypeOf<Promise<P.Loader<number, User>>>()
expectTypeOf(app.batcher(Inserts)).toEqualTypeOf<Promise<P.Batcher<User, void>>>()
expectTypeOf(app.runPromise(Effect.flatMap(Users, (loader) => loader.load(1)))).toEqualTypeOf<Promise<User>>()
// @ts-expect-error Cache is missing.
P.fromLayer(uncached)
// @ts-expect-error The application has no such service.
void app.loader(Others)
// @ts-expect-error The service is no loader.
void app.loader(Inserts)
// @ts-expect-error The application has no such service.
void app.runPromise(Db)

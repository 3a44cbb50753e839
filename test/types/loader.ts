import { Effect, Exit, type Option, type Result, Schedule, Schema, type Scope } from "effect"
import { Batcher, type Cache, type Errors, Loader, Window } from "effect-batchloader"
import { expectTypeOf } from "vitest"
import {
  Alerts,
  Audit,
  Budget,
  type Db,
  type DbError,
  Frames,
  NotFound,
  Pool,
  Post,
  User,
  fetchUsers,
  ids,
  selectPosts,
  selectUser,
  selectUsers,
  user
} from "./app.ts"

type Built<K, V, E, R = never> = Effect.Effect<Loader.Loader<K, V, E>, never, R | Scope.Scope>
type BatchError = Errors.BatchError
const name = "users"

// Without `cache`, no Cache is needed.
expectTypeOf(Loader.make({ run: selectUsers })).toEqualTypeOf<Built<number, User, DbError, Db>>()
expectTypeOf(Loader.make({ run: selectUsers, cache: undefined })).toEqualTypeOf<Built<number, User, DbError, Db>>()
expectTypeOf(Loader.each({ run: selectUser })).toEqualTypeOf<Built<number, User, DbError, Db>>()
expectTypeOf(Loader.findById({ run: selectUsers, id: (row) => row.id })).toEqualTypeOf<
  Built<number, Option.Option<User>, DbError, Db>
>()
expectTypeOf(Loader.grouped({ run: selectPosts, id: (row) => row.authorId })).toEqualTypeOf<
  Built<number, Array<Post>, DbError, Db>
>()

// With it, Cache is needed, and `ttl` sees the value.
type Cached<V> = Built<number, V, DbError, Db | Cache.Cache>
expectTypeOf(Loader.make({ name, run: selectUsers, cache: {} })).toEqualTypeOf<Cached<User>>()
expectTypeOf(Loader.make({ name, run: selectUsers, cache: { ttl: "1 minute", schema: User } })).toEqualTypeOf<
  Cached<User>
>()
expectTypeOf(
  Loader.make({ name, run: selectUsers, cache: { ttl: (value) => (value.id === 0 ? 0 : "1 minute"), schema: User } })
).toEqualTypeOf<Cached<User>>()
expectTypeOf(Loader.each({ name, run: selectUser, cache: { ttl: (value) => value.id } })).toEqualTypeOf<Cached<User>>()
expectTypeOf(
  Loader.findById({
    name,
    run: selectUsers,
    id: (row) => row.id,
    cache: { ttl: (row) => row.id, missTtl: "1 second", schema: User }
  })
).toEqualTypeOf<Cached<Option.Option<User>>>()
expectTypeOf(
  Loader.grouped({
    name,
    run: selectPosts,
    id: (row) => row.authorId,
    cache: { ttl: (rows) => rows.length, schema: Post }
  })
).toEqualTypeOf<Cached<Array<Post>>>()
expectTypeOf(
  Loader.make({
    name,
    run: selectUsers,
    cache: { codec: { encode: (value) => value.name, decode: (text) => ({ ...user, name: text }) } }
  })
).toEqualTypeOf<Cached<User>>()

// Annotated functions go with a `run` that is not fully annotated.
declare const codec: Cache.Codec<User>
expectTypeOf(
  Loader.make({
    name,
    run: (keys: Array<number>, _batch) => selectUsers(keys),
    cache: { ttl: (value: User) => value.id, codec }
  })
).toEqualTypeOf<Cached<User>>()
// @ts-expect-error The codec is for another value.
void Loader.make({ name, run: selectPosts, cache: { codec } })
// @ts-expect-error The function is for another value.
void Loader.make({ name, run: selectPosts, cache: { ttl: (value: User) => value.id } })

// A cache that depends on a setting needs Cache too.
declare const isCached: boolean
expectTypeOf(Loader.make({ name, run: selectUsers, cache: isCached ? { ttl: 1000 } : undefined })).toEqualTypeOf<
  Cached<User>
>()
expectTypeOf(Loader.make({ name, run: selectUsers, ...(isCached ? { cache: { ttl: 1000 } } : {}) })).toEqualTypeOf<
  Cached<User>
>()

// Every callback unannotated, `run`'s second argument too, and every option with a requirement.
expectTypeOf(
  Loader.make({
    name,
    run: (keys: ReadonlyArray<number>, { attempt }) =>
      Effect.map(selectUsers(keys), (rows) => keys.map((id) => rows[attempt] ?? Batcher.fail(new NotFound({ id })))),
    key: (id) => id.toFixed(),
    partition: (id) => id % 2,
    isolate: (error) => error._tag === "NotFound",
    cache: { ttl: (value) => value.id, schema: User },
    window: Window.custom(Frames),
    limiter: Pool,
    retry: Schedule.recurs(3).pipe(Schedule.tap(() => Budget)),
    onError: () => Alerts,
    onEvent: () => Audit
  })
).toEqualTypeOf<Built<number, User, DbError | NotFound, Db | Cache.Cache | Frames | Pool | Budget | Alerts | Audit>>()

// Rows from a promise or a literal, and keys that are objects.
expectTypeOf(
  Loader.findById({
    run: (keys: ReadonlyArray<number>) =>
      Effect.tryPromise({ try: (signal) => fetchUsers(keys, signal), catch: () => "offline" as const }),
    id: (row) => row.id
  })
).toEqualTypeOf<Built<number, Option.Option<User>, "offline">>()
expectTypeOf(
  Loader.grouped({
    run: (keys: ReadonlyArray<{ org: string; id: number }>) => Effect.succeed(keys.map((key) => ({ key, rank: 1 }))),
    id: (row) => row.key
  })
).toEqualTypeOf<Built<{ org: string; id: number }, Array<{ key: { org: string; id: number }; rank: number }>, never>>()

// A schema's type is read-only, and the rows of a query seldom are.
declare const selectTagged: (keys: ReadonlyArray<number>) => Effect.Effect<Array<{ id: number; tags: Array<string> }>>
const Tagged = Schema.Struct({ id: Schema.Number, tags: Schema.mutable(Schema.Array(Schema.String)) })
void Loader.make({ name, run: selectTagged, cache: { schema: Tagged } })

declare const selectMaybe: (keys: ReadonlyArray<number>) => Effect.Effect<Array<User | null>>
void Loader.make({ name, run: selectMaybe, cache: { schema: Schema.NullOr(User) } })
// @ts-expect-error The schema is for another value.
void Loader.make({ name, run: selectUsers, cache: { schema: Post } })
// @ts-expect-error The schema would lose fields.
void Loader.make({ name, run: selectUsers, cache: { schema: Schema.Struct({ id: Schema.Number }) } })
// @ts-expect-error The schema describes one row.
void Loader.grouped({ name, run: selectPosts, id: (row) => row.id, cache: { schema: Schema.Array(Post) } })
// @ts-expect-error That is no duration.
void Loader.make({ name, run: selectUsers, cache: { ttl: (value) => value.name } })
// @ts-expect-error There is no such option.
void Loader.make({ name, run: selectUsers, cache: { ttl: 1, staleTime: 1 } })
// @ts-expect-error Only `findById` has misses.
void Loader.make({ name, run: selectUsers, cache: { ttl: 1, missTtl: 1 } })
// @ts-expect-error The option is an object.
void Loader.make({ name, run: selectUsers, cache: true })
// @ts-expect-error There is no such option.
void Loader.make({ run: selectUsers, maxBatchSize: 1 })
// @ts-expect-error The keys are numbers.
void Loader.findById({ run: selectUsers, id: (row) => row.name })
// @ts-expect-error `id` is missing.
void Loader.grouped({ run: selectPosts })

// @ts-expect-error A cache needs a name.
void Loader.make({ run: selectUsers, cache: {} })
// @ts-expect-error A cache needs a name.
void Loader.each({ run: selectUser, cache: { ttl: (value) => value.id } })
// @ts-expect-error A cache needs a name.
void Loader.findById({ run: selectUsers, id: (row) => row.id, cache: {} })
// @ts-expect-error A cache needs a name.
void Loader.grouped({ run: selectUsers, id: (row) => row.id, cache: {} })

// A function of your own may wrap a constructor for any types.
export const cachedBy = <K, V, E, R>(
  run: (keys: ReadonlyArray<K>) => Effect.Effect<ReadonlyArray<V>, E, R>
): Built<K, V, E, R | Cache.Cache> => Loader.make({ name, run, cache: { ttl: "1 minute" } })

// The methods.
declare const users: Loader.Loader<number, User, DbError>
expectTypeOf(users.load(1)).toEqualTypeOf<Effect.Effect<User, DbError | BatchError>>()
expectTypeOf(users.loadMany(ids)).toEqualTypeOf<Effect.Effect<Array<User>, DbError | BatchError>>()
expectTypeOf(Effect.all(ids.map(users.load))).toEqualTypeOf<Effect.Effect<Array<User>, DbError | BatchError>>()
expectTypeOf(Effect.forEach(ids, users.load)).toEqualTypeOf<Effect.Effect<Array<User>, DbError | BatchError>>()
expectTypeOf(users.loadEach(ids)).toEqualTypeOf<Effect.Effect<Array<Result.Result<User, DbError | BatchError>>>>()
expectTypeOf(users.prime(1, user)).toEqualTypeOf<Effect.Effect<void, Errors.CacheError | BatchError>>()
// @ts-expect-error The keys are numbers.
void users.load("1")
// @ts-expect-error That is no user.
void users.prime(1, { id: 1 })
// @ts-expect-error The loader does not fail that way.
void users.complete(1, Exit.fail(new NotFound({ id: 1 })))

// One reason can be caught, with its own fields.
expectTypeOf(
  users.load(1).pipe(Effect.catchReason("BatchError", "RunTimeout", (reason) => Effect.succeed(reason.millis)))
).toEqualTypeOf<Effect.Effect<User | number, DbError | BatchError>>()
expectTypeOf(users.load(1).pipe(Effect.catchTag("BatchError", Effect.die))).toEqualTypeOf<
  Effect.Effect<User, DbError>
>()
// @ts-expect-error There is no such reason.
void users.load(1).pipe(Effect.catchReason("BatchError", "Timeout", () => Effect.void))

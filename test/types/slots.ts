/** Answers that come later, and sinks that take no empty batch. */
import { type Array as Arr, type Cause, Context, Effect, type Layer, type Scope } from "effect"
import { Batcher, type Cache, type Errors, Layers, Loader, Window } from "effect-batchloader"
import * as P from "effect-batchloader/promise"
import { expectTypeOf } from "vitest"
import { Audit, type Db, type DbError, fetchUser, NotFound, Pool, selectUser, type User, user } from "./app.ts"

type Built<Service, R = never> = Effect.Effect<Service, never, R | Scope.Scope>
class Users extends Context.Service<Users, Loader.Loader<number, User, DbError>>()("Users") {}
class Inserts extends Context.Service<Inserts, Batcher.Batcher<User, void, DbError>>()("Inserts") {}
const name = "users"

// `Batcher.later` adds its effect's error and requirements.
const laters = (ids: Array<number>) => ids.map((id) => Batcher.later(selectUser(id)))
expectTypeOf(laters([1])).toEqualTypeOf<Array<Batcher.Later<User, DbError, Db>>>()
expectTypeOf(Batcher.make({ run: (ids: Array<number>) => Effect.succeed(laters(ids)) })).toEqualTypeOf<
  Built<Batcher.Batcher<number, User, DbError>, Db>
>()
expectTypeOf(
  Loader.make({
    name,
    run: (ids: Array<number>) => Effect.succeed(ids.map((id) => (id > 0 ? Batcher.later(selectUser(id)) : null))),
    cache: { ttl: (value) => value?.id ?? 0 }
  })
).toEqualTypeOf<Built<Loader.Loader<number, User | null, DbError>, Db | Cache.Cache>>()

// They need not be those of `run`, nor of `Batcher.fail`.
const mixed = (ids: Array<number>) =>
  Effect.as(
    Audit,
    ids.map((id) => (id > 1 ? Batcher.later(selectUser(id)) : id > 0 ? user : Batcher.fail(new NotFound({ id }))))
  )
expectTypeOf(
  Batcher.make({
    run: mixed,
    onError: (cause) => void expectTypeOf(cause).toEqualTypeOf<Cause.Cause<DbError | NotFound | Errors.BatchError>>()
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError | NotFound>, Db | Audit>>()
expectTypeOf(Loader.make({ name, run: mixed, cache: {}, limiter: Pool })).toEqualTypeOf<
  Built<Loader.Loader<number, User, DbError | NotFound>, Db | Audit | Pool | Cache.Cache>
>()
expectTypeOf(Layers.loader(Users, { run: (ids) => Effect.as(Audit, laters(ids)) })).toEqualTypeOf<
  Layer.Layer<Users, never, Db | Audit>
>()
// @ts-expect-error The service does not declare that error.
void Layers.loader(Users, { run: (ids) => Effect.succeed(ids.map(() => Batcher.later(Effect.fail("offline")))) })
// @ts-expect-error The values are users.
void Layers.loader(Users, { run: (ids) => Effect.succeed(ids.map((id) => Batcher.later(Effect.succeed(id)))) })

// An effect that stands bare in a slot is a value.
expectTypeOf(Batcher.make({ run: (ids: Array<number>) => Effect.succeed(ids.map(selectUser)) })).toEqualTypeOf<
  Built<Batcher.Batcher<number, Effect.Effect<User, DbError, Db>>>
>()

// A promise in a slot stands for its value.
type PromiseLoader<V> = P.Loader<number, V> & P.Closeable
expectTypeOf(P.createLoader({ run: async (ids: Array<number>) => ids.map((id) => fetchUser(id)) })).toEqualTypeOf<
  PromiseLoader<User>
>()
expectTypeOf(
  P.createLoader({
    run: (ids: Array<number>) => ids.map(async (id) => (id > 0 ? await fetchUser(id) : new Error("absent"))),
    cache: { ttl: (value) => value.id }
  })
).toEqualTypeOf<PromiseLoader<User>>()
expectTypeOf(
  P.createBatcher({
    run: (ids: Array<number>) => ids.map((id) => (id > 1 ? fetchUser(id) : id > 0 ? user : new Error()))
  })
).toEqualTypeOf<P.Batcher<number, User> & P.Closeable>()
declare const query: (id: number) => { then: Promise<User>["then"] }
expectTypeOf(P.createLoader({ run: async (ids: Array<number>) => ids.map(query) })).toEqualTypeOf<PromiseLoader<User>>()
P.createLoader<number, User>({ run: (ids) => ids.map((id) => fetchUser(id)) })
// @ts-expect-error The values are texts.
P.createLoader<number, string>({ run: (ids) => ids.map((id) => fetchUser(id)) })

// A sink's `run` may take a non-empty array, unless a heartbeat can call it with none.
declare const insert: (rows: Arr.NonEmptyReadonlyArray<User>) => Effect.Effect<void, DbError, Db>
declare const send: (rows: [User, ...Array<User>]) => Promise<void>
declare const empty: boolean
const heartbeat = Window.interval("1 second", { empty: true })
type Sink<R> = Built<Batcher.Batcher<User, void, DbError>, R>
expectTypeOf(Batcher.sink({ run: insert })).toEqualTypeOf<Sink<Db>>()
expectTypeOf(
  Batcher.sink({ run: insert, window: Window.interval(5, { minSize: 2 }), partition: (row) => row.id })
).toEqualTypeOf<Sink<Db>>()
expectTypeOf(Batcher.sink({ run: insert, window: Window.custom(Audit), limiter: Pool })).toEqualTypeOf<
  Sink<Db | Audit | Pool>
>()
expectTypeOf(Layers.sink(Inserts, { run: insert, window: "5 millis" })).toEqualTypeOf<Layer.Layer<Inserts, never, Db>>()
expectTypeOf(
  Layers.sink(Inserts, { run: (rows: Arr.NonEmptyReadonlyArray<User>, _batch) => insert(rows), limiter: Pool })
).toEqualTypeOf<Layer.Layer<Inserts, never, Db | Pool>>()
expectTypeOf(P.createSink({ run: send, window: P.Window.debounce(5) })).toEqualTypeOf<
  P.Batcher<User, void> & P.Closeable
>()
P.createSink<User>({ run: send })
P.createSink({ run: (rows: Array<User>) => rows, window: heartbeat })
// @ts-expect-error A heartbeat has no items.
void Batcher.sink({ run: insert, window: heartbeat })
// @ts-expect-error It may be a heartbeat.
void Batcher.sink({ run: insert, window: Window.interval(5, { empty }), limiter: Pool })
// @ts-expect-error A heartbeat has no items.
void Layers.sink(Inserts, { run: insert, window: heartbeat })
// @ts-expect-error A heartbeat has no items.
P.createSink({ run: send, window: heartbeat })

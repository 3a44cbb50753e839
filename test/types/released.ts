/** Ways to call the constructors that the first release accepted, beyond the usual ones. They must keep compiling. */
import { Context, Effect, Layer, type Option, type Scope } from "effect"
import { Batcher, type Cache, Layers, Loader, Window } from "effect-batchloader"
import * as P from "effect-batchloader/promise"
import { expectTypeOf } from "vitest"
import {
  Alerts,
  type Db,
  type DbError,
  fetchUsers,
  insertUsers,
  type NotFound,
  Pool,
  selectUser,
  selectUsers,
  type User
} from "./app.ts"

type Built<Service, R = never> = Effect.Effect<Service, never, R | Scope.Scope>
type Users<E = DbError> = Loader.Loader<number, User, E>
class UsersKey extends Context.Service<UsersKey, Users>()("Users") {}
const name = "users"
const run = selectUsers
const id = (row: User) => row.id

// Each type argument keeps its place.
expectTypeOf(Batcher.make<number, User, DbError, NotFound, Db>({ run })).toEqualTypeOf<
  Built<Batcher.Batcher<number, User, DbError | NotFound>, Db>
>()
expectTypeOf(Batcher.make<number, number, never, NotFound>({ run: (items) => Effect.succeed(items) })).toEqualTypeOf<
  Built<Batcher.Batcher<number, number, NotFound>>
>()
expectTypeOf(
  Batcher.make<number, User, DbError, never, Db, never, Pool, never, Alerts, never>({
    run,
    limiter: Pool,
    onError: () => Alerts
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db | Pool | Alerts>>()
expectTypeOf(
  Batcher.sink<User, DbError, Db, never, Pool>({ run: (rows) => insertUsers(rows), limiter: Pool })
).toEqualTypeOf<Built<Batcher.Batcher<User, void, DbError>, Db | Pool>>()
expectTypeOf(Loader.make<number, User, DbError, never, Db>({ run })).toEqualTypeOf<Built<Users, Db>>()
expectTypeOf(
  Loader.make<number, User, DbError, never, Db, Loader.CacheOptions<User>, never, Pool>({
    name,
    run,
    cache: {},
    limiter: Pool
  })
).toEqualTypeOf<Built<Users, Db | Cache.Cache | Pool>>()
expectTypeOf(
  Loader.findById<number, User, DbError, Db, undefined, never, Pool>({ run, id, limiter: Pool })
).toEqualTypeOf<Built<Loader.Loader<number, Option.Option<User>, DbError>, Db | Pool>>()
expectTypeOf(
  Loader.each<number, User, DbError, Db, Loader.CacheOptions<User>>({ name, run: selectUser, cache: {} })
).toEqualTypeOf<Built<Users, Db | Cache.Cache>>()
expectTypeOf(
  Layers.loader<UsersKey, number, User, DbError, Db, Loader.CacheOptions<User>>(UsersKey, { name, run, cache: {} })
).toEqualTypeOf<Layer.Layer<UsersKey, never, Db | Cache.Cache>>()

// Wrappers that are written with the exported types.
export const wrappedBatcher = <I, A, E, ESlot, R, R1, R2, R3, R4, R5>(
  options: Batcher.Answering<I, A, E, ESlot, R> & Batcher.Tuning<I, E | ESlot, R1, R2, R3, R4, R5>
): Built<Batcher.Batcher<I, A, E | ESlot>, R | R1 | R2 | R3 | R4 | R5> => Batcher.make(options)

export const wrappedSink = <I, E, R, R4>(
  options: Batcher.Consuming<I, E, R> & Batcher.Tuning<I, E, never, never, never, R4>
): Built<Batcher.Batcher<I, void, E>, R | R4> => Batcher.sink({ ...options, maxSize: 10 })

export const wrappedLoader = <K, V, E, R, C extends Loader.CacheOptions<V> | undefined>(
  options: Batcher.Answering<K, V, E, never, R> & Loader.Keyed<K, C> & Batcher.Tuning<K, E>
): Built<Loader.Loader<K, V, E>, R | Loader.CacheFor<C>> => Loader.make<K, V, E, never, R, C>(options)

export const pooled = <K, V, E, R>(
  one: (key: K) => Effect.Effect<V, E, R>
): Built<Loader.Loader<K, V, E>, R | Pool | Cache.Cache> =>
  Loader.each({ name, run: one, limiter: Pool, cache: { ttl: 5 } })

export const wrappedLayer = <Id, K, V, E, R, R2>(
  key: Context.Key<Id, Loader.Loader<K, V, E>>,
  options: Batcher.Answering<K, V, E, E, R> & Batcher.Tuning<K, E, never, R2>
): Layer.Layer<Id, never, Exclude<R | R2, Scope.Scope>> => Layers.loader(key, options)

export const layered = <Id, I, E, R, R2>(
  key: Context.Key<Id, Batcher.Batcher<I, void, E>>,
  options: Batcher.Consuming<I, E, R> & Batcher.Tuning<I, E, never, R2>
): Layer.Layer<Id, never, Exclude<R | R2, Scope.Scope>> => Layer.effect(key, Batcher.sink(options))

// Options that are kept in a variable.
const shared = { run, maxSize: 10 }
expectTypeOf(Loader.make(shared)).toEqualTypeOf<Built<Users, Db>>()
declare const tuning: Batcher.Tuning<number, DbError>
expectTypeOf(Loader.make({ ...tuning, run })).toEqualTypeOf<Built<Users, Db>>()
expectTypeOf(Loader.make({ ...tuning, name, run, cache: {} })).toEqualTypeOf<Built<Users, Db | Cache.Cache>>()

// A sink's items are a plain array unless `run` says otherwise, and any window may follow a heartbeat in a variable.
void Batcher.sink<User, DbError, Db>({ run: (rows) => insertUsers((rows = rows.filter(id))) })
P.createSink<User>({ run: (rows) => (rows = rows.slice(1)) })
export let window = Window.interval(5, { empty: true })
window = Window.tick

// In Promise code the name may be optional in the type of the options.
interface OurOptions<K, V> extends P.LoaderOptions<K, V> {
  readonly team: string
}
export const ours = <K, V>(options: OurOptions<K, V>): P.Loader<K, V> => P.createLoader(options)
export const stored = <K, V>(options: P.LoaderOptions<K, V>): P.Loader<K, V> =>
  P.createLoader({ ...options, cache: { store: new Map() } })
export const storedAs = <K, V>(options: P.LoaderOptions<K, V>) =>
  P.createLoader<K, V>({ ...options, cache: { store: new Map() } })
export const named = <Name extends string>(label: Name): P.Loader<number, User> =>
  P.createLoader({ name: label, run: (keys: Array<number>) => fetchUsers(keys), cache: { store: new Map() } })
declare const several: Array<P.LoaderOptions<number, User>>
expectTypeOf(several.map(P.createLoader)).toEqualTypeOf<Array<P.Loader<number, User> & P.Closeable>>()

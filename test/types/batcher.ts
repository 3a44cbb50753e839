import { type Cause, Effect, Schedule, type Scope, Stream } from "effect"
import { Batcher, Dedupe, type Errors, Limiter, Window } from "effect-batchloader"
import { expectTypeOf } from "vitest"
import {
  Alerts,
  Audit,
  Budget,
  type Db,
  type DbError,
  Forbidden,
  Frames,
  NotFound,
  Pool,
  type User,
  ids,
  insertUsers,
  selectUser,
  selectUsers,
  user
} from "./app.ts"

type Built<Service, R = never> = Effect.Effect<Service, never, R | Scope.Scope>
type BatchError = Errors.BatchError

// All four types come from `run`.
expectTypeOf(Batcher.make({ run: selectUsers })).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db>>()
expectTypeOf(Batcher.make({ run: (items: ReadonlyArray<string>) => Effect.succeed(items.map(Number)) })).toEqualTypeOf<
  Built<Batcher.Batcher<string, number>>
>()
expectTypeOf(Batcher.sink({ run: insertUsers })).toEqualTypeOf<Built<Batcher.Batcher<User, void, DbError>, Db>>()
expectTypeOf(
  Batcher.fold({
    initial: () => new Map<number, User>(),
    add: (state, item: User) => state.set(item.id, item),
    run: (state) => insertUsers([...state.values()])
  })
).toEqualTypeOf<Built<Batcher.Batcher<User, void, DbError>, Db>>()
expectTypeOf(
  Batcher.fold({ initial: () => 0, add: (sum, item: number) => sum + item, run: (sum) => Effect.log(sum) })
).toEqualTypeOf<Built<Batcher.Batcher<number, void>>>()

// `Batcher.fail` adds to the errors and not to the answers.
expectTypeOf(
  Batcher.make({
    run: (items: ReadonlyArray<number>) =>
      Effect.map(selectUsers(items), (rows) => items.map((id) => rows[id] ?? Batcher.fail(new NotFound({ id }))))
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError | NotFound>, Db>>()
expectTypeOf(
  Batcher.make({
    run: (items: ReadonlyArray<number>) =>
      Effect.succeed(
        items.map((id) =>
          id < 0
            ? Batcher.fail<Forbidden | NotFound>(new Forbidden())
            : id > 9
              ? Batcher.fail(new NotFound({ id }))
              : user
        )
      )
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, Forbidden | NotFound>>>()

// Answers may be unions, and may be absent.
expectTypeOf(
  Batcher.make({
    run: (items: ReadonlyArray<number>) => Effect.succeed(items.map((id) => (id > 1 ? "a" + id : id > 0 ? id : null)))
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, string | number | null>>>()

// `run` may be a generator, and may leave `batch` unannotated.
expectTypeOf(
  Batcher.make({
    run: Effect.fn(function* (items: ReadonlyArray<number>) {
      yield* Audit
      return yield* selectUsers(items)
    })
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db | Audit>>()
expectTypeOf(
  Batcher.make({
    run: (items: ReadonlyArray<number>, batch) => {
      expectTypeOf(batch).toEqualTypeOf<Batcher.Batch>()
      return selectUsers(items)
    }
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db>>()

// Callbacks need no annotations, and each option adds its own requirement.
expectTypeOf(
  Batcher.sink({
    run: insertUsers,
    weight: { of: (item) => item.name.length, max: 100 },
    partition: (item) => item.joined.getFullYear(),
    isolate: (error) => error._tag === "DbError" && !error.transient,
    window: Window.custom(Frames),
    limiter: Pool,
    retry: Schedule.recurs(3).pipe(Schedule.tap(() => Budget)),
    onError: (cause, items) => {
      expectTypeOf(cause).toEqualTypeOf<Cause.Cause<DbError | BatchError>>()
      expectTypeOf(items).toEqualTypeOf<ReadonlyArray<User>>()
      return Alerts
    },
    onEvent: (event) => (event._tag === "BatchFailed" ? Effect.asVoid(Audit) : Effect.void)
  })
).toEqualTypeOf<Built<Batcher.Batcher<User, void, DbError>, Db | Frames | Pool | Budget | Alerts | Audit>>()

// Options that need nothing add nothing.
declare const limiter: Limiter.Limiter
declare const events: Array<Batcher.Event>
expectTypeOf(
  Batcher.make({
    run: selectUsers,
    limiter,
    window: Window.debounce("5 millis", { max: 50 }),
    retry: Schedule.exponential("10 millis").pipe(Schedule.jittered),
    onError: (cause) => Effect.logError(cause),
    onEvent: (event) => console.log(event)
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db>>()
expectTypeOf(
  Batcher.make({ run: selectUsers, window: "5 millis", onEvent: (event) => void events.push(event) })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db>>()
expectTypeOf(
  Batcher.make({ run: selectUsers, onEvent: (event) => (event._tag === "Drained" ? Audit : undefined) })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db | Audit>>()

// A schedule sees the errors of `run`.
expectTypeOf(
  Batcher.make({
    run: selectUsers,
    retry: Schedule.recurs(3).pipe(
      Schedule.setInputType<DbError | BatchError>(),
      Schedule.while(({ input }) => input._tag === "DbError" && input.transient)
    )
  })
).toEqualTypeOf<Built<Batcher.Batcher<number, User, DbError>, Db>>()

declare const onNotFound: Schedule.Schedule<number, NotFound>
// @ts-expect-error The schedule is for another error.
void Batcher.make({ run: selectUsers, retry: onNotFound })
// @ts-expect-error `run` gives no array.
void Batcher.make({ run: insertUsers })
// @ts-expect-error `run` gives a promise.
void Batcher.make({ run: async (items: ReadonlyArray<number>) => items })
// @ts-expect-error A hook's promise would not be waited for.
void Batcher.sink({ run: insertUsers, onError: async () => {} })
// @ts-expect-error There is no such option.
void Batcher.make({ run: selectUsers, maxBatchSize: 10 })
// @ts-expect-error That is no duration.
void Batcher.make({ run: selectUsers, window: "soon" })
// @ts-expect-error The items are numbers.
void Batcher.make({ run: selectUsers, partition: (item: string) => item })

// The methods.
declare const batcher: Batcher.Batcher<number, User, DbError>
expectTypeOf(batcher.submit(1)).toEqualTypeOf<Effect.Effect<User, DbError | BatchError>>()
expectTypeOf(batcher.submitAll(new Set(ids))).toEqualTypeOf<Effect.Effect<Array<User>, DbError | BatchError>>()
expectTypeOf(batcher.push(1)).toEqualTypeOf<Effect.Effect<void, BatchError>>()
expectTypeOf(Stream.fromIterable(ids).pipe(Batcher.through(batcher))).toEqualTypeOf<
  Stream.Stream<User, DbError | BatchError>
>()
// @ts-expect-error The items are numbers.
void batcher.submit("1")
// @ts-expect-error The items are numbers.
void Stream.make("1").pipe(Batcher.through(batcher))

// Dedupe and Limiter.
expectTypeOf(Dedupe.make({ run: selectUser, key: (id) => id.toFixed() })).toEqualTypeOf<
  Built<Dedupe.Dedupe<number, User, DbError>, Db>
>()
expectTypeOf(Effect.flatMap(Dedupe.make({ run: () => selectUser(1) }), (once) => once.call())).toEqualTypeOf<
  Effect.Effect<User, DbError | BatchError, Db | Scope.Scope>
>()
expectTypeOf(Limiter.make({ rate: { limit: 1, per: "1 second" } })).toEqualTypeOf<Built<Limiter.Limiter>>()
expectTypeOf(selectUser(1).pipe(limiter.run)).toEqualTypeOf<Effect.Effect<User, DbError | BatchError, Db>>()

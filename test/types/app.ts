/** A small application for the type tests. They are compiled and never run, so nothing here needs a body. */
import { Context, Data, type Effect, Schema } from "effect"
import type { Limiter } from "effect-batchloader"

export const User = Schema.Struct({ id: Schema.Number, name: Schema.String, joined: Schema.Date })
export type User = typeof User.Type

export class Post extends Schema.Class<Post>("Post")({ id: Schema.Number, authorId: Schema.Number }) {}

export class DbError extends Data.TaggedError("DbError")<{ readonly transient: boolean }> {}
export class NotFound extends Data.TaggedError("NotFound")<{ readonly id: number }> {}
export class Forbidden extends Data.TaggedError("Forbidden") {}

export class Db extends Context.Service<Db, { readonly url: string }>()("Db") {}
export class Audit extends Context.Service<Audit, { readonly audit: true }>()("Audit") {}
export class Alerts extends Context.Service<Alerts, { readonly alerts: true }>()("Alerts") {}
export class Frames extends Context.Service<Frames, { readonly frames: true }>()("Frames") {}
export class Budget extends Context.Service<Budget, { readonly budget: true }>()("Budget") {}
export class Pool extends Context.Service<Pool, Limiter.Limiter>()("Pool") {}

export declare const selectUsers: (ids: ReadonlyArray<number>) => Effect.Effect<ReadonlyArray<User>, DbError, Db>
export declare const selectUser: (id: number) => Effect.Effect<User, DbError, Db>
export declare const selectPosts: (authorIds: ReadonlyArray<number>) => Effect.Effect<Array<Post>, DbError, Db>
export declare const insertUsers: (users: ReadonlyArray<User>) => Effect.Effect<number, DbError, Db>

export declare const fetchUsers: (ids: ReadonlyArray<number>, signal?: AbortSignal) => Promise<Array<User>>
export declare const fetchUser: (id: number, signal?: AbortSignal) => Promise<User>
export declare const fetchPosts: (authorIds: ReadonlyArray<number>) => Promise<Array<Post>>

export declare const user: User
export declare const ids: Array<number>

import { resolve } from "node:path"
import { PgliteClient } from "@effect/sql-pglite"
import { Effect, Layer } from "effect"
import { SEED } from "../blog/database.ts"

const VIEWS = `create table views ("postId" int not null references posts, at timestamptz not null)`

const seedIfNew = Effect.gen(function* () {
  const sql = yield* PgliteClient.PgliteClient
  const tables = yield* sql`select from pg_tables where tablename = 'views'`
  if (tables.length === 0) yield* Effect.promise(() => sql.pglite.exec(SEED + VIEWS))
})

/** The blog in an embedded Postgres, kept in a folder or else in memory. It has one connection: a pool of one. */
export const layerDatabase = (folder: string | undefined) =>
  Layer.effectDiscard(seedIfNew).pipe(
    Layer.provideMerge(PgliteClient.layer(folder === undefined ? {} : { dataDir: resolve(folder) }))
  )

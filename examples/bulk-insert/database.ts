/** A table of readings in an embedded Postgres, as Effects. */
import { existsSync, readdirSync } from "node:fs"
import { resolve } from "node:path"
import { messages, PGlite } from "@electric-sql/pglite"
import { Effect, Schema } from "effect"
import { type Reading, SENSORS } from "./readings.ts"

/** A call failed. `brokeConstraint` says that a row is to blame, and not the database. */
export class DatabaseError extends Schema.TaggedError<DatabaseError>()("DatabaseError", {
  message: Schema.String,
  brokeConstraint: Schema.Boolean
}) {}

const attempt = <A>(call: () => Promise<A>) =>
  Effect.tryPromise({
    try: call,
    catch: (error) =>
      new DatabaseError({
        message: error instanceof Error ? error.message : String(error),
        // Class 23 of the SQLSTATE codes is "integrity constraint violation".
        brokeConstraint: error instanceof messages.DatabaseError && error.code?.startsWith("23") === true
      })
  })

const TABLES = `
  create table sensors (id int primary key);
  create table readings (
    id int primary key,
    sensor int not null references sensors,
    humidity int not null check (humidity between 0 and 100)
  );
  insert into sensors select generate_series(1, ${SENSORS});
`

const INSERT = `insert into readings select * from json_populate_recordset(null::readings, $1)`

/** PGlite runs on this thread, so nothing could arrive during an insert. This wait stands in for a network. */
const ROUND_TRIP = "20 millis"

const start = async (folder: string | undefined) => {
  if (folder === undefined) return PGlite.create()
  if (existsSync(folder) && readdirSync(folder).length > 0) throw new Error(`${folder} is not empty; name a new folder`)
  return PGlite.create(resolve(folder))
}

/** Makes a new database, in a folder or else in memory. It closes with the scope. */
export const openDatabase = Effect.fnUntraced(function* (folder: string | undefined) {
  const postgres = yield* Effect.acquireRelease(
    attempt(() => start(folder)),
    (opened) => Effect.promise(() => opened.close())
  )
  yield* attempt(() => postgres.exec(TABLES))
  return {
    /** One statement, so all the rows land or none does. */
    insert: (rows: ReadonlyArray<Reading>) =>
      Effect.delay(
        attempt(() => postgres.query(INSERT, [rows])),
        ROUND_TRIP
      ),
    count: attempt(
      async () => (await postgres.query<{ count: number }>(`select count(*) from readings`)).rows[0]?.count ?? 0
    )
  }
})

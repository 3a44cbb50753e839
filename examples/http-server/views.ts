import { type Array, Context, Effect, Layer } from "effect"
import { Batcher } from "effect-batchloader"
import { SqlClient } from "effect/sql"

type View = { readonly postId: number; readonly at: Date }

/** Records that a post was read. No request waits for the insert, and closing the Layer writes what is left. */
export class Views extends Context.Service<Views>()("blog/Views", {
  make: Effect.gen(function* () {
    const sql = yield* SqlClient.SqlClient
    return yield* Batcher.sink({
      name: "views",
      run: (views: Array.NonEmptyReadonlyArray<View>) =>
        Effect.andThen(sql`insert into views ${sql.insert(views)}`, Effect.log(`Views saved: ${views.length}`)),
      window: "1 minute",
      concurrency: 1,
      // If the database falls far behind, lose views and keep answering. What is dropped is logged.
      overflow: "dropOldest"
    })
  })
}) {
  static readonly layer = Layer.effect(Views, Views.make)
}

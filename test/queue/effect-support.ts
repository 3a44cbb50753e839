// Queues for tests on the test clock.
import { Effect, Exit, Schema, Scope } from "effect"
import { DurableQueue } from "effect-batchloader"
import { logSink } from "../support/effect.ts"
import { watched } from "./support.ts"

/** A queue of numbers over a watched store, and the lines that it logs. `close` ends it before its test does. */
export const open = Effect.fnUntraced(function* (options = {}, store = watched(DurableQueue.memory())) {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const { layer, lines } = logSink()
  const queue = yield* DurableQueue.make({ name: "jobs", schema: Schema.Number, ...options }).pipe(
    Effect.provideService(DurableQueue.QueueStore, store),
    Scope.provide(scope),
    Effect.provide(layer)
  )
  const consume = (consuming) => Effect.provide(queue.consume(consuming), layer)
  return { queue: { ...queue, consume }, store, lines, close: Scope.close(scope, Exit.void) }
})

export const reasonOf = (effect) => Effect.map(Effect.flip(effect), ({ reason }) => reason._tag)

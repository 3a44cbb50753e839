import type * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import * as Semaphore from "effect/Semaphore"
import * as Stream from "effect/Stream"
import type { ThroughOptions } from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import { Callback, type Waiter } from "../runtime/waiter.ts"
import { gather } from "../runtime/gather.ts"
import { aCount, check, table } from "../support/options.ts"
import type { Engine } from "./engine.ts"

const throughOptions = table({ ahead: aCount })

/** The answers before the first failure, and then that failure. */
const inOrder = <A, E>(exits: Array<Exit.Exit<A, E>>): Stream.Stream<A, E> => {
  const values: Array<A> = []
  for (const exit of exits) {
    if (exit._tag === "Failure") return Stream.concat(Stream.fromArray(values), Stream.failCause(exit.cause))
    values.push(exit.value)
  }
  return Stream.fromArray(values)
}

/** One fiber submits the source chunk by chunk, with a permit for each item that has not been emitted yet. */
export const through = <I, A, E, E2, R>(
  source: Stream.Stream<I, E2, R>,
  engine: Engine<I, A, E>,
  options: ThroughOptions
): Stream.Stream<A, E | E2 | BatchError, R> =>
  Stream.unwrap(
    Effect.gen(function* () {
      type Exits = Array<Exit.Exit<A, E | BatchError>>
      check(engine.label, throughOptions, options)
      const { maxSize } = engine.settings
      const ahead = options.ahead ?? 4 * (maxSize === Infinity ? 1000 : maxSize)
      const partSize = Math.min(ahead, maxSize)
      const room = Semaphore.makeUnsafe(ahead)
      const parts = yield* Queue.unbounded<Deferred.Deferred<Exits>, E2 | Cause.Done>()
      const waiting = new Set<Waiter<Exits, never>>()
      yield* Effect.addFinalizer(() => Effect.sync(() => waiting.forEach((caller) => caller.leave())))

      const submit = (items: ReadonlyArray<I>) => {
        const answers = Deferred.makeUnsafe<Exits>()
        const caller = new Callback<Exits, never>((exit) => {
          waiting.delete(caller)
          Deferred.doneUnsafe(answers, exit)
        })
        waiting.add(caller)
        gather(engine, items, caller, Exit.succeed)
        Queue.offerUnsafe(parts, answers)
      }
      const sendAll = Effect.sync(() => engine.sendAll("flush"))
      const submitChunk = Effect.fnUntraced(function* (chunk: ReadonlyArray<I>) {
        for (let from = 0; from < chunk.length; from += partSize) {
          const items = chunk.slice(from, from + partSize)
          if (!(yield* room.takeIfAvailable(items.length))) {
            // The oldest item may be in a batch that only more items would fill, and none can come until it has left.
            if (engine.isManual) yield* sendAll
            yield* room.take(items.length)
          }
          submit(items)
        }
      })
      yield* Stream.runForEachArray(source, submitChunk).pipe(
        Effect.onExit((exit) => (Exit.hasInterrupts(exit) ? Effect.void : sendAll)),
        Queue.into(parts),
        Effect.forkScoped
      )
      const emit = (exits: Exits) => Stream.onEnd(inOrder(exits), room.release(exits.length))
      return Stream.flatMap(Stream.fromQueue(parts), (answers) =>
        Stream.unwrap(Effect.map(Deferred.await(answers), emit))
      )
    })
  )

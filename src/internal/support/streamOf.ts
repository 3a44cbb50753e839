import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"

/** `Stream.fromIterable` alone would read thousands of items ahead, and leave its iterator open. */
export const streamOf = <I>(items: Iterable<I>): Stream.Stream<I> => {
  function* open() {
    yield* items
  }
  return Effect.acquireRelease(Effect.sync(open), (iterator) => Effect.sync(() => iterator.return())).pipe(
    Effect.map((iterator) => Stream.fromIterable(iterator, { chunkSize: 1 })),
    Stream.unwrap
  )
}

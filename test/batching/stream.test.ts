import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Batcher, Window } from "effect-batchloader"
import { createBatcher, through } from "effect-batchloader/promise"
import { backend, heldBackend, outcome, range, start } from "../support/effect.ts"

it.effect("answers come in order, though batches end out of order", () =>
  Effect.gen(function* () {
    const db = heldBackend()
    const batcher = yield* Batcher.make({ run: db.run, maxSize: 2, window: "1 hour" })
    const source = Stream.rechunk(Stream.fromIterable(range(5)), 1)
    const all = yield* start(Stream.runCollect(source.pipe(Batcher.through(batcher))))
    for (const index of [2, 1, 0]) yield* db.release(index)
    expect([yield* Fiber.join(all), db.calls]).toEqual([
      ["v0", "v1", "v2", "v3", "v4"],
      [[0, 1], [2, 3], [4]]
    ])
  })
)

it.effect("a slow consumer holds the source back, and leaving cancels what is ahead", () =>
  Effect.gen(function* () {
    let pulled = 0
    const db = heldBackend()
    const batcher = yield* Batcher.make({ run: db.run, maxSize: 5 })
    const source = Stream.fromEffectRepeat(Effect.sync(() => pulled++))
    const consumer = yield* start(
      Stream.runForEach(source.pipe(Batcher.through(batcher, { ahead: 10 })), () => Effect.never)
    )
    yield* db.release(0)
    expect(pulled).toBe(11)
    yield* Fiber.interrupt(consumer)
    expect([db.interrupted, (yield* batcher.stats).idle]).toEqual([[1], true])
  })
)

it.effect("a failure of an item or of the source comes after the answers before it", () =>
  Effect.gen(function* () {
    const batcher = yield* Batcher.make({
      run: backend((items) => items.map((item) => item || Batcher.fail("item"))).run
    })
    for (const [source, error] of [
      [Stream.make(1, 2, 0, 4), "item"],
      [Stream.concat(Stream.make(1, 2), Stream.fail("source")), "source"]
    ]) {
      const seen = []
      const end = yield* outcome(
        Stream.runForEach(Batcher.through(batcher)(source), (answer) => Effect.sync(() => seen.push(answer)))
      )
      expect([seen, end]).toEqual([[1, 2], { error }])
    }
  })
)

it.effect("a manual window with many partitions does not stall it", () =>
  Effect.gen(function* () {
    const batcher = yield* Batcher.make({
      run: Effect.succeed,
      maxSize: 4,
      window: Window.manual,
      partition: (item) => item % 50
    })
    expect(yield* Stream.runCollect(Batcher.through(batcher)(Stream.fromIterable(range(100))))).toEqual(range(100))
  })
)

it("Promise code runs sync and async iterables through a batcher, and gets its own error", async () => {
  const refused = new Error("refused")
  const calls = []
  await using batcher = createBatcher({
    maxSize: 3,
    run: (items) => (calls.push(items), items.map((item) => (item === 7 ? refused : item * 2)))
  })
  async function* slowly() {
    yield* range(9)
  }
  for (const source of [range(9), slowly()]) {
    const seen = []
    const consume = async () => {
      for await (const answer of through(batcher, source)) seen.push(answer)
    }
    await expect(consume()).rejects.toBe(refused)
    expect(seen).toEqual([0, 2, 4, 6, 8, 10, 12])
  }
  expect(calls[0]).toEqual([0, 1, 2])
})

it("Promise code that stops early closes its generator, sync or async", async () => {
  await using batcher = createBatcher({ maxSize: 2, run: (items) => items })
  const closed = []
  function* endless(name) {
    try {
      for (;;) yield 1
    } finally {
      closed.push(name)
    }
  }
  async function* slowly() {
    yield* endless("async")
  }
  for (const source of [endless("sync"), slowly()]) for await (const _ of through(batcher, source)) break
  expect(closed).toEqual(["sync", "async"])
})

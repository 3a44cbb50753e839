import { expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Latch, Scope } from "effect"
import { Batcher, Window } from "effect-batchloader"
import { advance, backend, heldBackend, logSink, settle, timers } from "../support/effect.ts"

/** Pushes each time as an item at that time, and gives `[time, items]` for each batch. */
const timeline = Effect.fnUntraced(function* (window, times, until = 10_000) {
  const db = backend()
  const sink = yield* Batcher.sink({ run: db.run, window })
  let now = 0
  for (const time of times) {
    yield* advance(time - now)
    now = time
    yield* sink.push(time)
  }
  yield* advance(until - now)
  return db.calls.map((items, index) => [db.times[index], items])
})

it.effect("fixed counts from the first item", () =>
  Effect.gen(function* () {
    expect(yield* timeline(Window.fixed(100), [10, 90, 120])).toEqual([
      [110, [10, 90]],
      [220, [120]]
    ])
  })
)

it.effect("debounce counts from the last item", () =>
  Effect.gen(function* () {
    expect(yield* timeline(Window.debounce(100), [0, 90, 180, 400])).toEqual([
      [280, [0, 90, 180]],
      [500, [400]]
    ])
    expect(yield* timers).toBe(0)
  })
)

it.effect("debounce ends at its max", () =>
  Effect.gen(function* () {
    const batches = yield* timeline(Window.debounce(100, { max: 250 }), [0, 90, 180, 240, 270])
    expect(batches).toEqual([
      [250, [0, 90, 180, 240]],
      [370, [270]]
    ])
  })
)

it.effect("debounce's max is ten times its duration by default", () =>
  Effect.gen(function* () {
    const [[time]] = yield* timeline(
      Window.debounce(10),
      Array.from({ length: 20 }, (_, index) => index * 7)
    )
    expect(time).toBe(100)
  })
)

it.effect("interval keeps its beat through idle time, with no timer at rest", () =>
  Effect.gen(function* () {
    expect(yield* timeline(Window.interval(100), [30, 80, 750])).toEqual([
      [100, [30, 80]],
      [800, [750]]
    ])
    expect(yield* timers).toBe(0)
  })
)

it.effect("interval waits for minSize, but no longer than maxAge", () =>
  Effect.gen(function* () {
    const batches = yield* timeline(Window.interval(100, { minSize: 2, maxAge: 350 }), [10, 210, 420])
    expect(batches).toEqual([
      [300, [10, 210]],
      [770, [420]]
    ])
  })
)

it.effect("a heartbeat fills the empty beats, flush restarts the beat, and closing ends it", () =>
  Effect.gen(function* () {
    const db = backend()
    const scope = yield* Scope.make()
    const sink = yield* Scope.provide(
      Batcher.sink({ run: db.run, window: Window.interval(100, { empty: true }) }),
      scope
    )
    yield* Effect.andThen(advance(150), sink.push("a"))
    yield* Effect.andThen(advance(80), sink.flush)
    yield* advance(150)
    yield* Scope.close(scope, Exit.void)
    expect([db.times, db.calls, yield* timers]).toEqual([[100, 200, 330], [[], ["a"], []], 0])
  })
)

it.effect("heartbeats do not pile up behind a slow batch", () =>
  Effect.gen(function* () {
    const db = heldBackend()
    yield* Batcher.sink({ run: db.run, concurrency: 1, window: Window.interval(100, { empty: true }) })
    yield* advance(950)
    db.holding = false
    yield* db.release(0)
    expect(db.times).toEqual([100, 950])
  })
)

it.effect("manual waits for flush", () =>
  Effect.gen(function* () {
    expect(yield* timeline(Window.manual, [0, 10], 1e9)).toEqual([])
  })
)

it.effect("custom runs its effect for each batch, with the builder's services", () =>
  Effect.gen(function* () {
    class Frame extends Context.Service<Frame, Latch.Latch>()("Frame") {}
    const frame = Latch.makeUnsafe()
    const db = backend()
    const window = Window.custom(Frame.use((latch) => latch.await))
    const sink = yield* Effect.provideService(Batcher.sink({ run: db.run, window }), Frame, frame)
    for (const items of [[1, 2], [3]]) {
      yield* Effect.andThen(sink.pushAll(items), settle)
      expect(db.calls).not.toContainEqual(items)
      yield* Effect.andThen(frame.release, settle)
    }
    expect([db.calls, yield* timers]).toEqual([[[1, 2], [3]], 0])
  })
)

it.effect("a custom window that fails is logged, and its batch leaves", () =>
  Effect.gen(function* () {
    const logs = logSink()
    expect(yield* Effect.provide(timeline(Window.custom(Effect.fail("no")), [0]), logs.layer)).toEqual([[0, [0]]])
    expect(logs.lines).toEqual(["Error: Batcher: its custom window failed"])
  })
)

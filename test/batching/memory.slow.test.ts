// What a batcher holds under a producer that never lets the event loop turn by itself.
import { Effect } from "effect"
import { Batcher } from "effect-batchloader"
import { createSink } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { range } from "../support/effect.ts"
import { FACES } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const PUSHES = 1_000_000

const producers = {
  Promise: async (write, pushed) => {
    const sink = createSink({ run: write })
    for (let item = 0; item < PUSHES; item++) pushed(await sink.push(item))
    await sink.close()
  },
  Effect: (write, pushed) =>
    Effect.gen(function* () {
      const sink = yield* Batcher.sink({ run: (items) => Effect.promise(() => write(items)) })
      for (let item = 0; item < PUSHES; item++) pushed(yield* sink.push(item))
    }).pipe(Effect.scoped, Effect.runPromise)
}

it.each(Object.entries(producers))(
  "%s: a sink with default options holds few of a million awaited pushes",
  async (_, produce) => {
    let [pushed, written, mostHeld] = [0, 0, 0]
    await produce(
      (items) => sleep(5).then(() => (written += items.length)),
      () => (mostHeld = Math.max(mostHeld, ++pushed - written))
    )
    expect(written).toBe(PUSHES)
    expect(mostHeld).toBeLessThan(PUSHES / 4)
  }
)

describe.each(FACES)("%s: full batches that are awaited in a loop are let go", (_, face) => {
  const [BATCHES, SIZE] = [20_000, 2]
  const heapUsed = () => (globalThis.gc(), process.memoryUsage().heapUsed)
  const answer = (items) => items

  it.each([
    ["a batcher", () => face.createBatcher({ maxSize: SIZE, run: answer }).submitAll],
    ["a loader", () => face.createLoader({ maxSize: SIZE, run: answer }).loadMany]
  ])("by %s", async (_kind, make) => {
    const [call, before] = [make(), heapUsed()]
    let most = 0
    for (let batch = 1; batch <= BATCHES; batch++) {
      await call(range(SIZE, batch * SIZE))
      if (batch % 4999 === 0) most = Math.max(most, heapUsed() - before)
    }
    // The record of one batch takes about a kilobyte.
    expect(most / BATCHES).toBeLessThan(150)
  })
})

// Guarantee 11, for batchers.
import { Effect } from "effect"
import { Batcher } from "effect-batchloader"
import { createBatcher } from "effect-batchloader/promise"
import { setImmediate as nextTurn } from "node:timers/promises"
import { describe, expect, it } from "vitest"
import { consoleLines } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { gate, outcome } from "../support/promise.ts"
import { build, collect, FACES, thrower, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

describe("a caller whose handler throws affects nobody else", () => {
  it.each([
    ["an answer", (items) => Effect.succeed(items), 2, []],
    ["a failure", () => Effect.fail("down"), { error: "down" }, [3]],
    ["a timeout", () => Effect.never, "RunTimeout", [3]]
  ])("when it gets %s", async (_what, run, second, reports) => {
    const [time, reported] = [virtualTime(), []]
    consoleLines()
    const batcher = build(Batcher.make({ run, timeout: 10, onError: (_, items) => void reported.push(...items) }))
    thrower(batcher.submit(1))
    const calls = [batcher.submit(2), batcher.push(3), Effect.asVoid(batcher.flush)]
    const outcomes = Promise.all(calls.map((call) => outcome(Effect.runPromise(call))))
    expect([await time.finish(outcomes), reported]).toEqual([[second, undefined, undefined], reports])
    expect(await time.finish(outcome(Effect.runPromise(batcher.submit(2))))).toEqual(second)
  })

  it.each([
    ["waits for a flush", (batcher) => batcher.flush],
    ["waits for room", (batcher) => batcher.push(0)],
    ["waits for many answers", (batcher) => batcher.submitAll([0, 0])]
  ])("when it %s", async (_what, call) => {
    const time = virtualTime()
    consoleLines()
    const batcher = build(Batcher.make({ run: (items) => Effect.as(Effect.sleep(1), items), capacity: 1 }))
    const first = Effect.runPromise(batcher.submit(1))
    thrower(call(batcher))
    const all = Promise.all([
      first,
      Effect.runPromise(batcher.submit(2)),
      Effect.runPromise(Effect.asVoid(batcher.flush))
    ])
    expect(await time.finish(all)).toEqual([1, 2, undefined])
  })

  it("nor the one that clears the batcher", async () => {
    const time = virtualTime()
    consoleLines()
    const batcher = build(Batcher.make({ run: (items) => Effect.succeed(items), window: 5 }))
    thrower(batcher.submit(1))
    const calls = [batcher.submit(2), batcher.clear, batcher.submit(3)].map((call) => outcome(Effect.runPromise(call)))
    expect(await time.finish(Promise.all(calls))).toEqual(["Cancelled", undefined, 3])
  })
})

describe.each(FACES)("%s", (_, face) => {
  it("a chain of 2,000 items, each submitted by the run of the last, gives its value", async () => {
    const batcher = face.createBatcher({ run: async ([n]) => [n === 0 ? 0 : 1 + (await batcher.submit(n - 1))] })
    expect(await virtualTime().finish(batcher.submit(2000))).toBe(2000)
  })

  it.each(["dropOldest", "dropNewest"])(
    "the event loop turns, and batches run, while onError pushes again what %s dropped",
    async (overflow) => {
      const GIVE_UP = 2000
      const [time, sent] = [virtualTime(), []]
      let reports = 0
      const sink = face.createSink({
        capacity: 2,
        concurrency: 1,
        overflow,
        run: (items) => nextTurn().then(() => sent.push(...items)),
        onError: (_error, items) => ++reports < GIVE_UP && sink.pushAll(items)
      })
      await Promise.all(range(10).map((item) => sink.push(item)))
      await time.settle()
      expect(reports).toBeLessThan(GIVE_UP)
      expect(sent.toSorted((a, b) => a - b)).toEqual(range(10))
    }
  )

  describe("through", () => {
    const recording = (options) => {
      const sizes = []
      return { sizes, batcher: face.createBatcher({ ...options, run: (items) => (sizes.push(items.length), items) }) }
    }
    async function* oneByOne(items) {
      yield* items
    }

    describe.each([
      ["an array", (items) => items],
      ["an async source", oneByOne]
    ])("over %s", (_source, sourceOf) => {
      it.each([
        { capacity: 20, overflow: "wait" },
        { capacity: 20, overflow: "fail" },
        { capacity: 20, overflow: "dropOldest" },
        { capacity: 5, overflow: "wait" },
        { capacity: 5, overflow: "fail" },
        { capacity: 20, partition: (item) => item % 3 }
      ])("answers every item under a manual window, with %j", async (options) => {
        const { batcher } = recording({ window: face.Window.manual, maxSize: 10, ...options })
        const answers = outcome(collect(face.through(batcher, sourceOf(range(35)))))
        expect(await virtualTime().finish(answers)).toEqual(range(35))
      })

      it("keeps its batches full for a consumer that lets the event loop turn after each answer", async () => {
        const { batcher, sizes } = recording({ maxSize: 100 })
        const answers = []
        for await (const answer of face.through(batcher, sourceOf(range(10_000)))) await nextTurn(answers.push(answer))
        expect(answers).toEqual(range(10_000))
        expect(sizes.length).toBeLessThan(130)
      })
    })
  })

  it.each([
    ["through", (batcher, items) => collect(face.through(batcher, items))],
    ["submitAll", (batcher, items) => batcher.submitAll(items)]
  ])("%s is not timed out while its own items keep getting turns", async (_call, call) => {
    const time = virtualTime()
    const batcher = face.createBatcher({ maxSize: 10, concurrency: 1, run: (items) => sleep(25_000).then(() => items) })
    expect([await time.finish(outcome(call(batcher, range(100)))), time.now]).toEqual([range(100), 250_000])
  })

  it("through is timed out once its items get no turn", async () => {
    const time = virtualTime()
    const limiter = face.createLimiter({ concurrency: 1, timeout: Infinity })
    void limiter.run(() => gate().opened)
    const answers = collect(face.through(face.createBatcher({ limiter, run: (items) => items }), range(5)))
    expect([await time.finish(outcome(answers)), time.now]).toEqual(["WaitTimeout", 60_000])
  })

  it.each([
    [false, 1],
    [true, 3]
  ])("an async isolate that gives %s is awaited", async (claims, calls) => {
    let runs = 0
    const batcher = face.createBatcher({ isolate: async () => claims, run: () => Promise.reject(`run ${++runs}`) })
    await virtualTime().finish(outcome(batcher.submitAll([1, 2])))
    expect(runs).toBe(calls)
  })

  it("an async isolate that rejects fails its items, and the next call works", async () => {
    const time = virtualTime()
    const batcher = face.createBatcher({
      isolate: () => Promise.reject("the predicate's bug"),
      run: (items) => (items.length > 1 ? Promise.reject("down") : items)
    })
    expect(await time.finish(outcome(batcher.submitAll([1, 2])))).toEqual({ error: "the predicate's bug" })
    expect(await time.finish(batcher.submit(3))).toBe(3)
  })

  it.each([
    ["partition", { partition: async () => 0 }],
    ["weight", { weight: { of: async () => 1, max: 5 } }]
  ])("an async %s gives an error that names it", async (option, options) => {
    const { error } = await outcome(face.createBatcher({ ...options, run: (items) => items }).submit(1))
    expect(error.message).toMatch(new RegExp(`${option}.*(promise|async)`, "i"))
  })
})

describe("retry in Promise code", () => {
  const timesOfRuns = async (retry) => {
    const [time, times] = [virtualTime(), []]
    const batcher = createBatcher({ retry, run: () => Promise.reject(times.push(time.now)) })
    await time.finish(outcome(batcher.submit(1)))
    return times
  }

  it("waits for a delay that is longer than the default maxDelay", async () => {
    const [, second, third] = await timesOfRuns({ times: 2, delay: "5 minutes" })
    expect(Math.min(second, third - second)).toBeGreaterThanOrEqual(150_000)
  })

  it("still obeys a maxDelay that is given", async () => {
    const [, second] = await timesOfRuns({ times: 1, delay: "5 minutes", maxDelay: "1 second" })
    expect(second).toBeLessThanOrEqual(1000)
  })

  it.each([
    [false, 1],
    [true, 3]
  ])("awaits an async `when` that gives %s", async (isWorthIt, calls) => {
    expect(await timesOfRuns({ times: 2, when: async () => isWorthIt })).toHaveLength(calls)
  })
})

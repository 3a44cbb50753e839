// Guarantee 10, for requests that share a batcher.
import { describe, expect, it } from "vitest"
import { outcome } from "../support/promise.ts"
import { asRequest, currentRequest, FACES, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const REQUESTS = ["a", "b", "c", "d"]

describe.each(FACES)("%s: a shared batcher", (_, face) => {
  /** Each item is its request's name. `runs` has each batch as "its items in its context". */
  const shared = (options, fails = (_items, _batch) => false) => {
    const time = virtualTime()
    const runs: Array<string> = []
    const run = async (items, batch) => {
      runs.push(`${items.join("")} in ${currentRequest()}`)
      await sleep(2)
      if (fails(items, batch)) throw new Error("down")
      return items
    }
    const batcher = asRequest("home", () => face.createBatcher({ ...options, run }))
    const submitEach = (names = REQUESTS) =>
      Promise.all(names.map((name) => asRequest(name, () => outcome(batcher.submit(name)))))
    return { batcher, runs, submitEach, time }
  }
  const ALONE = ["a in a", "b in b", "c in c", "d in d"]

  it.each([
    ["a tick", face.Window.tick],
    ["a fixed window", face.Window.fixed(5)],
    ["a debounce", face.Window.debounce(5)],
    ["an interval", face.Window.interval(5)]
  ])("runs each partition's batch in the context of its caller, after %s", async (_name, window) => {
    const { runs, submitEach, time } = shared({ window, partition: currentRequest })
    expect([await time.finish(submitEach()), runs]).toEqual([REQUESTS, ALONE])
  })

  it("runs a full batch in the context of the caller that opened it", async () => {
    const { runs, submitEach, time } = shared({ maxSize: 2, concurrency: 1 })
    await time.finish(submitEach())
    expect(runs).toEqual(["ab in a", "cd in c"])
  })

  it.each(["flush", "resume", "close"])("does not run in the context of a request that calls %s", async (method) => {
    const isPaused = method === "resume"
    const window = isPaused ? face.Window.tick : face.Window.manual
    const { batcher, runs, submitEach, time } = shared({ window, partition: (item) => item })
    if (isPaused) batcher.pause()
    const answers = submitEach()
    await time.settle()
    asRequest("stranger", () => batcher[method]())
    expect([await time.finish(answers), runs]).toEqual([REQUESTS, ALONE])
  })

  it("runs an item that waited for room in the context of its caller, and not of the one that made room", async () => {
    const { runs, submitEach, time } = shared({ maxSize: 1, capacity: 1, concurrency: 1 })
    expect([await time.finish(submitEach()), runs]).toEqual([REQUESTS, ALONE])
  })

  it("runs each half in the context of its first item's caller", async () => {
    const { runs, submitEach, time } = shared({ isolate: true }, (items) => items.includes("d"))
    await time.finish(submitEach())
    expect(runs.toSorted()).toEqual(["ab in a", "abcd in a", "c in c", "cd in c", "d in d"])
  })

  it("runs a retry in the context of its first item's caller", async () => {
    const [time, contexts] = [virtualTime(), []]
    const batcher = face.createBatcher({
      retry: { times: 1, delay: 5 },
      run: (items, { attempt }) => {
        contexts.push(currentRequest())
        return items.map((item) => (attempt === 1 && item > "b" ? new Error("down") : item))
      }
    })
    const answers = Promise.all(REQUESTS.map((name) => asRequest(name, () => batcher.submit(name))))
    expect([await time.finish(answers), contexts]).toEqual([REQUESTS, ["a", "c"]])
  })

  it("does not run in the context of a caller that opened the batch and has left", async () => {
    const { batcher, runs, submitEach, time } = shared({ window: 5 })
    const controller = new AbortController()
    void asRequest("gone", () => outcome(batcher.submit("gone", { signal: controller.signal })))
    const answers = submitEach(["a", "b"])
    controller.abort()
    await time.finish(answers)
    expect(runs).toEqual(["ab in a"])
  })

  it("calls onError, BufferEmpty, Drained and heartbeats where it was built", async () => {
    const [time, seen] = [virtualTime(), new Set()]
    const note = (what) => void seen.add(`${what} in ${currentRequest()}`)
    const sink = asRequest("home", () =>
      face.createSink({
        window: face.Window.interval(10, { empty: true }),
        capacity: 2,
        overflow: "dropOldest",
        run: (items) => (items.length === 0 ? note("heartbeat") : Promise.reject(new Error("down"))),
        onError: () => note("onError"),
        onEvent: ({ _tag }) => /BufferEmpty|Drained/.test(_tag) && note(_tag)
      })
    )
    await Promise.all(REQUESTS.map((name) => asRequest(name, () => sink.push(name))))
    await time.finish(asRequest("stranger", () => sink.flush()))
    await time.advance(50)
    await time.finish(sink.close())
    expect(seen).toEqual(new Set(["onError", "BufferEmpty", "Drained", "heartbeat"].map((what) => `${what} in home`)))
  })

  it.each([
    ["at once", {}],
    ["after a wait for room", { capacity: 1, concurrency: 1 }],
    ["again and in halves", { retry: { times: 1, delay: 1 }, isolate: true }]
  ])("asks partition and weight.of once for each item that goes %s, on its caller's stack", async (_how, options) => {
    const asked: Array<string> = []
    const ask = (option, answer) => (item) => (asked.push(`${option} ${item} in ${currentRequest()}`), answer)
    const { submitEach, time } = shared(
      { ...options, partition: ask("partition", 0), weight: { of: ask("weight", 1), max: 10 } },
      (items) => items.length > 1 && "isolate" in options
    )
    const expected = ALONE.flatMap((call) => [`partition ${call}`, `weight ${call}`]).toSorted()
    const answers = submitEach()
    expect(asked.toSorted()).toEqual(expected)
    expect([await time.finish(answers), asked.toSorted()]).toEqual([REQUESTS, expected])
  })
})

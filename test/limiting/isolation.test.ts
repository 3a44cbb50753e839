// Guarantee 10, for requests that share nothing but a limiter.
import { describe, expect, it } from "vitest"
import { gate, outcome } from "../support/promise.ts"
import { asRequest, currentRequest, FACES, loadersOf, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const REQUESTS = ["a", "b", "c", "d"]

const LIMITS = [{ concurrency: 1 }, { rate: { limit: 1, per: 10 } }, { gap: 5 }]

const whoAsks = async () => {
  const before = currentRequest()
  await sleep(2)
  return before === currentRequest() ? before : "changed"
}

describe.each(FACES)("%s: behind a shared limiter", (_, face) => {
  const calls = [
    ...loadersOf(face).map(([kind, make]) => [kind, (limiter) => make({ limiter }, whoAsks).load(1)]),
    ["a batcher", (limiter) => face.createBatcher({ limiter, run: async () => [await whoAsks()] }).submit(1)],
    ["a lone call", (limiter) => limiter.run(whoAsks)]
  ]

  describe.each(LIMITS)("with %j", (limits) => {
    it.each(calls)("%s runs in the context of its own request", async (_kind, call) => {
      const [time, limiter] = [virtualTime(), asRequest("home", () => face.createLimiter(limits))]
      const answers = Promise.all(REQUESTS.map((name) => asRequest(name, () => call(limiter))))
      expect(await time.finish(answers)).toEqual(REQUESTS)
    })

    it("retries and hooks run in the context of their own request", async () => {
      const [time, limiter, seen] = [virtualTime(), face.createLimiter(limits), []]
      const serve = (name) => {
        const note = (what) => void seen.push({ name, what, in: currentRequest() })
        const sink = face.createSink({
          limiter,
          retry: { times: 1, delay: 3 },
          run: () => (note("run"), sleep(2).then(() => Promise.reject(new Error("down")))),
          onError: () => note("onError"),
          onEvent: ({ _tag }) => note(_tag)
        })
        return sink.push(1).then(() => sink.flush())
      }
      await time.finish(Promise.all(REQUESTS.map((name) => asRequest(name, () => serve(name)))))
      const count = (what) => seen.filter((one) => one.what === what).length
      expect(["run", "onError", "BatchStarted", "BatchFailed", "Drained"].map(count)).toEqual([8, 4, 8, 8, 4])
      expect(seen.filter((one) => one.in !== one.name)).toEqual([])
    })
  })

  it.each([
    ["raises the concurrency", ({ limiter }) => limiter.setConcurrency(4)],
    ["leaves", ({ controller }) => controller.abort()],
    ["times out", () => {}]
  ])("a request that %s lends its context to none that it lets in", async (_how, letIn) => {
    const [time, controller] = [virtualTime(), new AbortController()]
    const limiter = face.createLimiter({ concurrency: 1, timeout: 50 })
    void asRequest("first", () => outcome(limiter.run(() => gate().opened, { signal: controller.signal })))
    const load = () => face.createEachLoader({ limiter, run: whoAsks }).load(1)
    const answers = Promise.all(REQUESTS.map((name) => asRequest(name, load)))
    await time.settle()
    asRequest("first", () => letIn({ limiter, controller }))
    expect(await time.finish(answers)).toEqual(REQUESTS)
  })
})

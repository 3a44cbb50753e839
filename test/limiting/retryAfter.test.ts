import { Limiter } from "effect-batchloader"
import { createLoader, parseRetryAfter } from "effect-batchloader/promise"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { outcome } from "../support/promise.ts"
import { ALL, BATCHING, onBothFaces } from "./faces.ts"

const slowDown = (wait) => Object.assign(new Error("429"), { wait })
const retryAfter = (error) => error.wait
const firstFails = (error) => (_, index) => ({ error: index === 0 ? error : undefined })

onBothFaces(ALL, (kind, begin) => {
  it("nothing starts until the time that the backend asked for", async () => {
    const face = begin()
    const error = slowDown("1500 millis")
    const service = face.make(kind, { retryAfter }, firstFails(error))
    service.ask("a")
    await face.advance(100)
    service.ask("b")
    await face.advance(2000)
    expect(service.log()).toEqual(["0: a", "1500: b"])
    expect(Object.fromEntries(service.outcomes)).toEqual({ a: { error }, b: "b" })
  })

  it("calls under way go on, and the longest of their pauses holds", async () => {
    const face = begin()
    const plans = [
      { millis: 10, error: slowDown(500) },
      { millis: 20, error: slowDown(2000) },
      { millis: 30, error: slowDown(50) },
      { millis: 40 }
    ]
    const service = face.make(kind, { retryAfter, maxSize: 1, concurrency: 4 }, (_, index) => plans[index])
    service.ask("a", "b", "c", "d", "e")
    await face.advance(40)
    expect(service.outcomes.get("d")).toBe("d")
    await face.advance(3000)
    expect(service.log().at(-1)).toBe("2020: e")
  })

  it("maxWait still counts during the pause", async () => {
    const face = begin()
    const service = face.make(kind, { retryAfter, maxWait: 200 }, firstFails(slowDown(1000)))
    service.ask("a")
    await face.advance(0)
    service.ask("b")
    await face.advance(200)
    expect(service.outcomes.get("b")).toBe("WaitTimeout")
  })

  const throws = () => {
    throw new Error("no headers")
  }

  it.each([
    ["negative", () => -1],
    ["NaN", () => NaN],
    ["Infinity", () => Infinity],
    ["text that is no duration", () => "soon"],
    ["negative text", () => "-5 seconds"],
    ["a Date", () => new Date()],
    ["a promise", async () => 1000],
    ["a throw", throws]
  ])("an answer that is %s is logged, and disturbs nothing", async (_, senseless) => {
    const face = begin()
    const error = slowDown(1000)
    const service = face.make(kind, { retryAfter: senseless, concurrency: 1, maxSize: 1 }, firstFails(error))
    service.ask("a", "b")
    await face.advance(0)
    expect(Object.fromEntries(service.outcomes)).toEqual({ a: { error }, b: "b" })
    expect(face.logs).toEqual([expect.stringContaining("retryAfter")])
  })

  it.each([undefined, null])("an answer of %s means an ordinary failure", async (nothing) => {
    const face = begin()
    const service = face.make(kind, { retryAfter, concurrency: 1, maxSize: 1 }, firstFails(slowDown(nothing)))
    service.ask("a", "b")
    await face.advance(0)
    expect(service.log()).toEqual(["0: a", "0: b"])
    expect(face.logs).toEqual([])
  })
})

onBothFaces(BATCHING, (kind, begin) => {
  it("retries wait out the pause, and so are not spent early", async () => {
    const face = begin()
    const service = face.make(kind, { retryAfter, retry: { times: 1, delay: 10 } }, () => ({
      error: face.now() < 1500 ? slowDown(1500 - face.now()) : undefined
    }))
    service.ask("a", "b")
    await face.advance(2000)
    expect(service.log()).toEqual(["0: a b", "1500: a b"])
    expect(Object.fromEntries(service.outcomes)).toEqual({ a: "a", b: "b" })
  })

  it("a refused batch is never halved", async () => {
    const face = begin()
    const error = slowDown(100)
    const service = face.make(kind, { retryAfter, isolate: true, retry: { times: 1, delay: 10 } }, () => ({ error }))
    service.ask("a", "b")
    await face.advance(1000)
    expect(service.log()).toEqual(["0: a b", "100: a b"])
    expect(Object.fromEntries(service.outcomes)).toEqual({ a: { error }, b: { error } })
  })

  it("a refusal in one slot pauses too, and only that item goes again", async () => {
    const face = begin()
    const service = face.make(kind, { retryAfter, retry: { times: 1, delay: 10 } }, (_, index) => ({
      answers: index === 0 ? ["a", slowDown(700)] : undefined
    }))
    service.ask("a", "b")
    await face.advance(1000)
    expect(service.log()).toEqual(["0: a b", "700: b"])
  })

  it.each(["the limiter", "the service"])("all who share a limiter pause, with retryAfter on %s", async (place) => {
    const face = begin()
    const [onLimiter, onService] = place === "the limiter" ? [{ retryAfter }, {}] : [{}, { retryAfter }]
    const limiter = face.make("limiter", onLimiter)
    const refused = face.make(kind, { ...onService, limiter: limiter.service }, firstFails(slowDown(1000)))
    const other = face.make(kind, { limiter: limiter.service })
    refused.ask("a")
    await face.advance(10)
    other.ask("b")
    limiter.ask("c")
    await face.advance(2000)
    expect([other.log(), limiter.log()]).toEqual([["1000: b"], ["1000: c"]])
  })
})

const fakeTime = (now) => {
  vi.useFakeTimers({ now })
  onTestFinished(() => void vi.useRealTimers())
}

describe("retry.delay as a function", () => {
  const failing = (retry) => {
    fakeTime(0)
    const times = []
    const run = () => Promise.reject(new Error(`failure ${times.push(Date.now())}`))
    return { times, result: outcome(createLoader({ run, retry }).load(1)) }
  }

  it("is asked with the attempt and its error, and its answer is the exact delay", async () => {
    const asked = []
    const delay = (attempt, error) => asked.push([attempt, error.message]) && (attempt === 1 ? 250 : "1 minute")
    const { result, times } = failing({ times: 2, delay })
    await vi.runAllTimersAsync()
    expect(times).toEqual([0, 250, 60_250])
    expect(asked).toEqual([
      [1, "failure 1"],
      [2, "failure 2"]
    ])
    expect((await result).error.message).toBe("failure 3")
  })

  it("is capped by maxDelay", async () => {
    const { times } = failing({ times: 1, delay: () => 5000, maxDelay: 300 })
    await vi.runAllTimersAsync()
    expect(times).toEqual([0, 300])
  })

  it("fails the item with an error that names it, if it gives no duration", async () => {
    const { result } = failing({ delay: () => NaN })
    await vi.runAllTimersAsync()
    expect((await result).error.message).toContain("retry.delay")
  })
})

describe("parseRetryAfter", () => {
  it.each([
    ["120", 120_000],
    ["0", 0],
    [" 1.5 ", 1500],
    ["Sun, 06 Nov 2033 08:49:37 GMT", 7000],
    ["Sunday, 06-Nov-33 08:49:37 GMT", 7000],
    ["Sun Nov  6 08:49:37 2033", 7000],
    ["Sun, 06 Nov 2033 08:49:00 GMT", 0],
    ["Sunday, 06-Nov-94 08:49:37 GMT", 0]
  ])("reads %j as %d ms, in any time zone", (header, millis) => {
    vi.stubEnv("TZ", "Asia/Tokyo")
    onTestFinished(() => void vi.unstubAllEnvs())
    fakeTime(Date.UTC(2033, 10, 6, 8, 49, 30))
    expect(parseRetryAfter(header)).toBe(millis)
    expect(Limiter.parseRetryAfter(header)).toBe(millis)
  })

  it.each([
    null,
    undefined,
    "",
    "-5",
    "1e3",
    "0x10",
    "soon 1",
    "5, 10",
    "9".repeat(400),
    "Sun, 06 Foo 2033 08:49:37 GMT",
    "Sun, 06 Nov 2033 25:49:37 GMT"
  ])("gives nothing for what is no such header (%#)", (header) => expect(parseRetryAfter(header)).toBeUndefined())
})

// `ordered`, and a concurrency of 0.
import { expect, it } from "vitest"
import { ALL, BATCHING, onBothFaces } from "./faces.ts"

onBothFaces(BATCHING, (kind, begin) => {
  const firstFails = (_, index) => ({ millis: 10, error: index === 0 ? "down" : undefined })
  const writes = { maxSize: 1, concurrency: 1, retry: { times: 1, delay: 100 } }

  it.each([
    [true, ["v1", "v1", "v2", "v3"]],
    [false, ["v1", "v2", "v3", "v1"]]
  ])("with ordered %s, one retry sends the writes as %j", async (ordered, sent) => {
    const face = begin()
    const service = face.make(kind, { ...writes, ordered }, firstFails)
    service.ask("v1", "v2", "v3")
    await face.advance(1000)
    expect(service.calls.flatMap(({ items }) => items)).toEqual(sent)
  })

  it("an ordered partition runs one batch at a time, and its retry holds up no other partition", async () => {
    const face = begin()
    const options = { ...writes, concurrency: 10, ordered: true, partition: (item) => item[0] }
    const service = face.make(kind, options, firstFails)
    service.ask("a1", "a2", "b1", "b2")
    await face.advance(1000)
    expect(service.log()).toEqual(["0: a1", "0: b1", "10: b2", "110: a1", "120: a2"])
  })

  it("halves go before anything younger, and an item that fails for good lets the rest go on", async () => {
    const face = begin()
    const service = face.make(kind, { ordered: true, isolate: true, maxSize: 4 }, (items) => ({
      millis: 10,
      error: items.includes(2) ? "bad" : undefined
    }))
    service.ask(1, 2, 3, 4, 5)
    await face.advance(1000)
    expect(service.log()).toEqual(["0: 1 2 3 4", "10: 1 2", "20: 1", "30: 2", "40: 3 4", "50: 5"])
    expect(service.outcomes.get(2)).toEqual({ error: "bad" })
  })

  it("order holds through a pause and through the cuts of a rate", async () => {
    const face = begin()
    const rate = { limit: 3, per: 1000, unit: "items" }
    const options = { ...writes, ordered: true, maxSize: 2, rate, retryAfter: () => 1500 }
    const service = face.make(kind, options, firstFails)
    service.ask(1, 2, 3, 4, 5)
    await face.advance(5000)
    expect(service.log()).toEqual(["0: 1 2", "1510: 1 2", "1520: 3", "2510: 4 5"])
  })
})

onBothFaces(ALL, (kind, begin) => {
  /** A loader has no `setConcurrency`, and is paused through its limiter. */
  const pausable = (face, limits) => {
    const slow = () => ({ millis: 100 })
    if (kind !== "loader") return face.make(kind, { ...limits, maxSize: 1 }, slow)
    const { service: limiter, setConcurrency } = face.make("limiter", limits)
    return { ...face.make(kind, { limiter, maxSize: 1 }, slow), setConcurrency }
  }

  it.each([1, undefined])(
    "a concurrency of 0, after %s, starts nothing and interrupts nothing",
    async (concurrency) => {
      const face = begin()
      const service = pausable(face, { concurrency })
      service.ask("a")
      await face.advance(10)
      service.setConcurrency(0)
      service.ask("b", "c")
      await face.advance(990)
      expect(Object.fromEntries(service.outcomes)).toEqual({ a: "a" })
      service.setConcurrency(1)
      await face.advance(1000)
      expect(service.log()).toEqual(["0: a", "1000: b", "1100: c"])
    }
  )

  it("a concurrency of 0 also holds back a call that was waiting for the rate", async () => {
    const face = begin()
    const service = pausable(face, { rate: { limit: 1, per: 500 }, maxWait: 2000 })
    service.ask("a", "b")
    await face.advance(200)
    service.setConcurrency(0)
    await face.advance(2000)
    expect(service.log()).toEqual(["0: a"])
    expect(service.outcomes.get("b")).toBe("WaitTimeout")
  })
})

import { expect, it } from "vitest"
import { seeded } from "../model/random.ts"
import { range } from "../support/effect.ts"
import { ALL, BATCHING, onBothFaces } from "./faces.ts"

const sum = (numbers) => numbers.reduce((total, each) => total + each, 0)

const amountOf = ({ items }, { unit = "calls" }, weightOf) =>
  ({ calls: 1, items: items.length, weight: sum(items.map(weightOf)) })[unit]

/** What the calls took from a rate in the period that begins at `from`. */
const spent = (calls, rate, weightOf, from, length = rate.per) =>
  sum(calls.filter(({ at }) => at >= from && at < from + length).map((call) => amountOf(call, rate, weightOf)))

const fullestPeriod = (calls, rate, weightOf) => Math.max(...calls.map(({ at }) => spent(calls, rate, weightOf, at)))

const PERIODS = 8

/** Runs a backlog for some periods of the longest rate, and gives the share of each rate that was used. */
const underBacklog = async (face, kind, { count, millis = () => 0, weigh, ...options }) => {
  const random = seeded(7)
  const weights = range(count).map((index) => weigh(random, index))
  const weightOf = (item) => weights[item]
  const service = face.make(kind, { ...options, weight: { of: weightOf }, maxWait: Infinity }, () => ({
    millis: millis(random)
  }))
  const rates = [options.rate].flat()
  const length = PERIODS * Math.max(...rates.map(({ per }) => per))
  service.ask(...range(count))
  await face.advance(length - 1)
  const sent = service.calls.flatMap(({ items }) => items)
  expect(sent.length).toBeLessThan(count)
  expect(new Set(sent).size).toBe(sent.length)
  if (options.partition === undefined) expect(sent).toEqual(range(sent.length))
  for (const rate of rates) expect(fullestPeriod(service.calls, rate, weightOf)).toBeLessThanOrEqual(rate.limit)
  return rates.map((rate) => spent(service.calls, rate, weightOf, 0, length) / ((rate.limit * length) / rate.per))
}

const tokens = { limit: 1000, per: 1000, unit: "weight" }

onBothFaces(ALL, (kind, begin) => {
  it.each([
    ["weights that do not divide it", { count: 100, weigh: () => 101, maxSize: 6 }],
    ["weights from 1 to 150", { count: 200, weigh: (random) => 1 + random.below(150), maxSize: 7 }],
    ["fractions", { count: 300, weigh: (random) => 0.1 + random.below(900) / 10, maxSize: 13 }],
    ["a heavy item among light ones", { count: 300, weigh: (_, index) => (index % 25 === 0 ? 520 : 20), maxSize: 10 }],
    [
      "calls of uneven length, two at a time",
      {
        count: 200,
        weigh: (random) => 20 + random.below(100),
        maxSize: 4,
        concurrency: 2,
        millis: (random) => random.below(200)
      }
    ]
  ])("nine tenths of a quota are used, and never more than all: %s", async (_, backlog) => {
    const [used] = await underBacklog(begin(), kind, { ...backlog, rate: tokens })
    expect(used).toBeGreaterThanOrEqual(0.9)
  })

  it("several rates hold at once, and the tightest is used", async () => {
    const rate = [{ limit: 12, per: 500 }, tokens, { limit: 2500, per: 3000, unit: "weight" }]
    const weigh = (random) => 20 + random.below(120)
    const [, , longest] = await underBacklog(begin(), kind, { count: 320, weigh, maxSize: 5, rate })
    expect(longest).toBeGreaterThanOrEqual(0.9)
  })

  it("the period slides: what began late in one still counts early in the next", async () => {
    const face = begin()
    const service = face.make(kind, { rate: { ...tokens, limit: 100 }, weight: { of: (item) => item } })
    service.ask(10)
    await face.advance(900)
    service.ask(90)
    await face.advance(200)
    service.ask(50)
    await face.advance(2000)
    expect(service.log()).toEqual(["0: 10", "900: 90", "1900: 50"])
  })

  it("a start that one rate holds back takes nothing from the others", async () => {
    const face = begin()
    const rate = [
      { limit: 2, per: 10_000 },
      { ...tokens, limit: 100 }
    ]
    const service = face.make(kind, { rate, weight: { of: (item) => item }, maxWait: 100 })
    service.ask(100)
    await face.advance(10)
    service.ask(60)
    await face.advance(990)
    service.ask(70)
    await face.advance(0)
    expect(service.outcomes.get(60)).toBe("WaitTimeout")
    expect(service.log()).toEqual(["0: 100", "1000: 70"])
  })

  it("an item that could never fit fails alone, with TooHeavy", async () => {
    const face = begin()
    const service = face.make(kind, { rate: [{ ...tokens, limit: 5000 }, tokens], weight: { of: (item) => item } })
    service.ask(1, 1001, 2)
    await face.advance(0)
    expect(Object.fromEntries(service.outcomes)).toEqual({ 1: 1, 2: 2, 1001: "TooHeavy" })
    service.ask(1000)
    await face.advance(1000)
    expect(service.outcomes.get(1000)).toBe(1000)
  })

  it("a heavy call is not starved by the light ones of others", async () => {
    const face = begin()
    const limiter = face.make("limiter", { rate: tokens, weight: { of: () => 50 } })
    const heavy =
      kind === "limiter"
        ? face.make("limiter", { rate: tokens, weight: { of: (item) => (item === "heavy" ? 1000 : 50) } })
        : face.make(kind, { limiter: limiter.service, weight: { of: () => 1000 } })
    const light = kind === "limiter" ? heavy : limiter
    for (const step of range(60)) {
      light.ask(step)
      if (step === 10) heavy.ask("heavy")
      await face.advance(50)
    }
    expect(heavy.log()).toContain("1500: heavy")
  })

  it("a unit that is not known is refused", () => {
    expect(() => begin().make(kind, { rate: [tokens, { ...tokens, unit: "tokens" }] })).toThrow(/unit takes one of/)
  })
})

onBothFaces(BATCHING, (kind, begin) => {
  it("batches are cut to fill a rate by items", async () => {
    const face = begin()
    const service = face.make(kind, { rate: { limit: 100, per: 1000, unit: "items" }, maxSize: 60 })
    service.ask(...range(250))
    await face.advance(2000)
    expect(service.calls.map(({ at, items }) => `${at}: ${items.length}`)).toEqual([
      "0: 60",
      "0: 40",
      "1000: 60",
      "1000: 40",
      "2000: 50"
    ])
    expect([...service.outcomes].every(([item, answer]) => item === answer)).toBe(true)
    expect(service.outcomes.size).toBe(250)
  })

  it("cuts do not use up a tight rate of calls", async () => {
    const [, used] = await underBacklog(begin(), kind, {
      count: 600,
      weigh: (random) => 1 + random.below(40),
      maxSize: 20,
      concurrency: 1,
      millis: (random) => 100 + random.below(200),
      rate: [{ limit: 3, per: 1000 }, tokens]
    })
    expect(used).toBeGreaterThanOrEqual(0.9)
  })

  it("partitions share a quota and fill it", async () => {
    const weigh = (random) => 1 + random.below(80)
    const backlog = { count: 400, weigh, maxSize: 15, partition: (item) => item % 3, rate: tokens }
    const [used] = await underBacklog(begin(), kind, backlog)
    expect(used).toBeGreaterThanOrEqual(0.9)
  })

  it("a retry is charged like any call", async () => {
    const face = begin()
    const options = { rate: tokens, weight: { of: (item) => item }, retry: { times: 1, delay: 10 } }
    const service = face.make(kind, options, (_, index) => ({ error: index === 0 ? "down" : undefined }))
    service.ask(300, 400)
    await face.advance(2000)
    expect(service.log()).toEqual(["0: 300 400", "1000: 300 400"])
  })

  it("weight.max still caps a batch under a larger quota", async () => {
    const face = begin()
    const service = face.make(kind, { rate: tokens, weight: { of: (item) => item, max: 100 } })
    service.ask(60, 30, 20, 101)
    await face.advance(0)
    expect(service.log()).toEqual(["0: 60 30", "0: 20"])
    expect(service.outcomes.get(101)).toBe("TooHeavy")
  })
})

/** Ordinary mistakes with limits, and options that meet. */
import { afterEach, beforeEach, expect, it, vi } from "vitest"
import { createBatcher, createLimiter, parseRetryAfter } from "effect-batchloader/promise"
import { gate, outcome, settle } from "../support/promise.ts"

const { setImmediate } = globalThis
beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance", "Date"] }))
afterEach(() => void vi.useRealTimers())

const advance = async (millis) => {
  await new Promise((resolve) => setImmediate(resolve))
  await vi.advanceTimersByTimeAsync(millis)
  await settle()
}

const failingOnce = (calls) => (items) => (calls.push(Date.now()) === 1 ? Promise.reject(new Error("429")) : items)

it("a point in time in the place of a pause is logged, and pauses nothing", async () => {
  const logger = { info: vi.fn(), warn: vi.fn(), error: vi.fn() }
  const limiter = createLimiter({ logger, retryAfter: () => parseRetryAfter("1797710400") })
  await outcome(limiter.run(() => Promise.reject(new Error("429"))))
  expect(await limiter.run(() => "next")).toBe("next")
  expect(logger.warn).toHaveBeenCalledOnce()
})

it("a limiter's retryAfter is asked when its batcher's gives nothing", async () => {
  const calls = []
  const limiter = createLimiter({ retryAfter: () => 1000 })
  const batcher = createBatcher({ run: failingOnce(calls), limiter, retryAfter: () => undefined, retry: { delay: 1 } })
  const answer = batcher.submit(1)
  await advance(999)
  expect(calls).toHaveLength(1)
  await advance(2)
  expect(await answer).toBe(1)
})

it("a delay function that gives nothing leaves the default backoff", async () => {
  const calls = []
  const answer = createBatcher({ run: failingOnce(calls), retry: { delay: () => undefined } }).submit(1)
  await advance(49)
  expect(calls).toHaveLength(1)
  await advance(52)
  expect(await answer).toBe(1)
})

it("an ordered write whose caller has aborted still lands before the next", async () => {
  const [slow, landed, caller] = [gate(), [], new AbortController()]
  const run = async ([version]) => [landed.push(version === "v1" ? await slow.opened : version)]
  const batcher = createBatcher({ run, ordered: true })
  const first = outcome(batcher.submit("v1", caller))
  await settle()
  caller.abort()
  const second = batcher.submit("v2")
  await settle()
  slow.open("v1")
  await Promise.all([first, second])
  expect(landed).toEqual(["v1", "v2"])
})

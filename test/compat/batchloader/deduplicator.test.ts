import { Deduplicator, RejectedAbortError, SilentAbortError, TimeoutError } from "effect-batchloader/batchloader"
import { expect, it, vi } from "vitest"
import { advance, held, useFakeTime, watch } from "./support.ts"

useFakeTime()

const options = { getKey: (query) => query, timeoutMs: 100 }

it("starts fn before call returns, shares it by key, and remembers nothing afterwards", async () => {
  const { calls, fn, inputs } = held()
  const deduplicator = new Deduplicator(fn, { ...options, getKey: (text) => text.toLowerCase() })
  const answers = Promise.all(["a", "A", "b"].map((query) => deduplicator.call(query)))
  expect(inputs()).toEqual(["a", "b"])
  calls.forEach(({ open }, index) => open(index))
  expect([await answers, calls[0].signal.aborted]).toEqual([[0, 0, 1], false])
  watch(deduplicator.call("A"))
  expect(inputs()).toEqual(["a", "b", "A"])
  deduplicator.clear()
})

it("shares a synchronous fn too, and compares keys as a Map does", async () => {
  const keys = [1, "1", 1n, NaN, undefined, {}, {}, [1], Symbol("a"), Symbol("a"), Symbol.for("a"), () => {}]
  let calls = 0
  const deduplicator = new Deduplicator(() => calls++, options)
  const answers = await Promise.all([...keys, ...keys].map((key) => deduplicator.call(key)))
  expect(answers).toEqual([...keys.keys(), ...keys.keys()])
})

it.each([
  ["rejects", (error) => Promise.reject(error)],
  [
    "throws",
    (error) => {
      throw error
    }
  ]
])("when fn %s, callers get its error and its signal a RejectedAbortError", async (_, fail) => {
  const error = new Error("down")
  const fn = vi.fn(() => fail(error))
  await expect(new Deduplicator(fn, options).call(1)).rejects.toBe(error)
  expect(fn.mock.calls[0][1].reason).toBeInstanceOf(RejectedAbortError)
})

it("a getKey that throws rejects that call", async () => {
  const deduplicator = new Deduplicator(held().fn, { ...options, getKey: (query) => query.id })
  await expect(deduplicator.call(null)).rejects.toThrow(TypeError)
})

it("times out, counting from restartTimeout, and a late answer does not touch the next call", async () => {
  const { calls, fn } = held()
  const deduplicator = new Deduplicator(fn, options)
  const first = watch(deduplicator.call(1))
  await advance(60)
  deduplicator.restartTimeout(1)
  deduplicator.restartTimeout("unknown")
  await advance(99)
  expect(first).toEqual({})
  await advance(1)
  expect(first.error).toBeInstanceOf(TimeoutError)
  expect(calls[0].signal.reason).toBe(first.error)
  const second = deduplicator.call(1)
  calls[0].open("late")
  await advance(0)
  calls[1].open("fresh")
  expect(await second).toBe("fresh")
})

it("clear rejects and aborts with a SilentAbortError, and calls made right after it are shared as ever", async () => {
  const { calls, fn } = held()
  const deduplicator = new Deduplicator(fn, options)
  const before = watch(deduplicator.call(1))
  deduplicator.clear()
  const after = [deduplicator.call(1)]
  await advance(0)
  after.push(deduplicator.call(1))
  expect(before.error).toBeInstanceOf(SilentAbortError)
  expect(calls[0].signal.reason).toBe(before.error)
  calls[1].open("again")
  expect([await Promise.all(after), calls.length]).toEqual([["again", "again"], 2])
})

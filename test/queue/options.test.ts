import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { createQueue, InvalidOptions, json, memoryQueueStore, memoryStore, Window } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { createClient } from "redis"
import { outcome } from "../support/effect.ts"
import { open } from "./effect-support.ts"
import { openQueue } from "./support.ts"

const run = () => {}
const queue = () => openQueue(memoryQueueStore())

/** The option that a call is refused for, whether it throws or rejects. */
const refused = async (call) => {
  const error = await Promise.resolve()
    .then(call)
    .then(
      () => undefined,
      (thrown) => thrown
    )
  expect(error).toBeInstanceOf(InvalidOptions)
  expect(error.message).toContain(error.option)
  return error.option
}

describe("a bad option is refused by name", () => {
  it.each([
    ["name", { name: undefined }],
    ["name", { name: 5 }],
    ["schema", { codec: undefined }],
    ["schema", { codec: undefined, schema: {} }],
    ["codec", { schema: Schema.Number }],
    ["codec", { codec: { encode: String } }],
    ["maxSize", { maxSize: 0 }],
    ["capacity", { capacity: 1.5 }],
    ["overflow", { overflow: "dropOldest" }],
    ["closeTimeout", { closeTimeout: -1 }],
    ["lease", { lease: 1000 }],
    ["logger", { logger: {} }],
    ["store", { store: undefined }],
    ["store", { store: memoryStore() }],
    ["store.timeout", { store: { ...memoryQueueStore(), timeout: "soon" } }]
  ])("by createQueue: %s (%#)", async (option, options) => {
    const make = () => createQueue({ name: "jobs", codec: json, store: memoryQueueStore(), ...options })
    expect(await refused(make)).toBe(option)
  })

  it.each([
    ["run", { run: undefined }],
    ["maxSize", { maxSize: NaN }],
    ["maxBytes", { maxBytes: 0 }],
    ["window", { window: "later" }],
    ["window", { window: Window.interval(10, { empty: true }) }],
    ["concurrency", { concurrency: 0 }],
    ["rate.per", { rate: { limit: 1 } }],
    ["timeout", { timeout: 0 }],
    ["isolate", { isolate: "yes" }],
    ["lease", { lease: 0 }],
    ["lease", { lease: Infinity }],
    ["maxAttempts", { maxAttempts: 0 }],
    ["backoff.delay", { backoff: { delay: -1 } }],
    ["backoff.factor", { backoff: { factor: 2 } }],
    ["onError", { onError: true }],
    ["retry", { retry: { times: 1 } }]
  ])("by consume: %s (%#)", async (option, options) => {
    expect(await refused(() => queue().consume({ run, ...options }))).toBe(option)
  })

  it.each([
    ["options", () => createQueue()],
    ["options", () => queue().consume()],
    ["options", () => queue().take(5)],
    ["wait", () => queue().take({ wait: -1 })],
    ["window", () => queue().take({ window: 5 })],
    ["offset", () => queue().deadLetters({ offset: -1 })],
    ["limit", () => queue().deadLetters({ limit: 0 })],
    ["ids", () => queue().redrive("1")],
    ["ids", () => queue().discard(null)],
    ["each id", () => queue().discard([{ id: "1" }])],
    ["inputs", () => queue().offerAll("text")],
    ["client", () => redisQueueStore("redis://127.0.0.1")],
    ["prefix", () => redisQueueStore(createClient(), { prefix: 1 })],
    ["timeout", () => redisQueueStore(createClient(), { timeout: 0 })],
    ["local", () => redisQueueStore(createClient(), { local: true })]
  ])("elsewhere: %s (%#)", async (option, call) => expect(await refused(call)).toBe(option))

  it.effect("as a defect in Effect code", () =>
    Effect.gen(function* () {
      const { queue: opened } = yield* open()
      const calls = [open({ capacity: 0 }), opened.consume({ run, lease: -1 }), opened.take({ wait: "x" })]
      expect(yield* Effect.forEach(calls, outcome)).toMatchObject(
        ["capacity", "lease", "wait"].map((option) => ({ defect: { _tag: "InvalidOptions", option } }))
      )
    })
  )
})

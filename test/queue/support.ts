// What the tests of queues share.
import { Effect } from "effect"
import { createQueue, json } from "effect-batchloader/promise"
import { expect, onTestFinished } from "vitest"
import { eventually, ioRedis, nodeRedis } from "../redis/cache-support.ts"
import { startRedis } from "../support/redis-server.mjs"

export const CLIENTS = [
  ["ioredis", ioRedis],
  ["node-redis", nodeRedis]
] as const

export const EMPTY = { waiting: 0, fullBatches: 0, leased: 0, delayed: 0, dead: 0 }

/** A queue of JSON values that is closed when its test ends, before the clients that were made earlier. */
export const openQueue = (store, options = {}) => {
  const queue = createQueue({ name: "jobs", codec: json, store, ...options })
  onTestFinished(queue.close)
  return queue
}

export const reaches = (queue, stats) =>
  eventually(async () => expect(await queue.stats()).toEqual({ ...EMPTY, ...stats }))

/** The settings under which Redis answers a write only once it is on disk. */
export const DURABLE = ["--appendonly", "yes", "--appendfsync", "always"]

export const ownServer = async (settings = []) => {
  const server = await startRedis(settings)
  onTestFinished(() => server.stop())
  return server
}

/** How the keys of `openQueue`'s queue begin. */
export const KEYS = "batchloader:{q1:jobs}"

/** There is an empty stream with no consumer and a signal, and both are about to expire. */
export const expectNothingLeft = async (admin) => {
  const [items, signal] = [`${KEYS}:items`, `${KEYS}:signal`]
  expect(new Set(await admin.keys("*"))).toEqual(new Set([items, signal]))
  expect([await admin.xlen(items), await admin.xinfo("CONSUMERS", items, "consumers")]).toEqual([0, []])
  for (const key of [items, signal]) expect(await admin.ttl(key)).toSatisfy((left) => left > 0 && left <= 60)
}

/** A store that records its calls by name. `before[name]`, if set, gives an effect that runs ahead of the call. */
export const watched = (inner) => {
  const calls: Array<string> = []
  const before = {}
  const through = (name, call, ...args) =>
    Effect.suspend(() => {
      calls.push(name)
      return Effect.andThen(before[name]?.(...args) ?? Effect.void, call)
    })
  const queue = (name) => {
    const { counts, watch, ...methods } = inner.queue(name)
    const wrapped = Object.entries(methods).map(([key, method]) => [
      key,
      (...args) => through(key, method(...args), ...args)
    ])
    return { ...Object.fromEntries(wrapped), counts: through("counts", counts), watch: through("watch", watch) }
  }
  return { ...inner, queue, calls, before, count: (name) => calls.filter((call) => call === name).length }
}

import { createQueue, json } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { describe, expect, it } from "vitest"
import { eventually, ioRedis, nodeRedis, withEmptyRedis } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { hasRedis } from "../support/redis-server.mjs"

describe.runIf(hasRedis())("a queue on Redis", () => {
  let server
  withEmptyRedis((started) => ({ server } = started))

  it.each([ioRedis, nodeRedis])("delivers in order, and a failed batch again", async (connect) => {
    const queue = createQueue({ name: "jobs", codec: json, store: redisQueueStore(await connect(server)), maxSize: 4 })
    const calls = []
    const run = (items) => {
      if (calls.push(items) === 3) throw new Error("refused")
    }
    await queue.offerAll(range(10))
    queue.consume({ run, backoff: { delay: 10 }, onError: () => {} })
    await eventually(() => expect(calls).toEqual([range(4), range(4, 4), [8, 9], [8, 9]]))
    await queue.offer(10)
    await eventually(() => expect(calls.at(-1)).toEqual([10]))
    await eventually(async () => expect(await queue.stats()).toMatchObject({ waiting: 0, leased: 0 }))
    await queue.close()
  })
})

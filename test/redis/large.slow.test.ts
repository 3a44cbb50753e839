// Large items and values, and how many bytes leave Redis for them.
import { Effect } from "effect"
import { memoryQueueStore } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { describe, expect, it, vi } from "vitest"
import { CLIENTS, KEYS, openQueue, reaches } from "../queue/support.ts"
import { range } from "../support/effect.ts"
import { outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { consoleLines, ioRedis, member, tierStarted, withEmptyRedis } from "./cache-support.ts"

const MB = 1_000_000
const text = { encode: String, decode: String }

it("an item of over 64 MB is refused at once, with all of its offer", async () => {
  const queue = openQueue(memoryQueueStore(), { codec: text })
  const { error } = await outcome(queue.offerAll(["small", "é".repeat(32 * MB) + "x"]))
  expect([error.reason, error.message]).toEqual([
    { _tag: "Unencodable", index: 1 },
    'Queue "jobs": the item at index 1 is too large: its text takes 64000001 bytes, and the limit is 64000000'
  ])
  await queue.offer("x".repeat(64 * MB))
  await reaches(queue, { waiting: 1 })
})

describe.runIf(hasRedis())("on Redis", { timeout: 120_000 }, () => {
  let admin, server
  withEmptyRedis((started) => ({ admin, server } = started))
  const open = (client = ioRedis(server)) =>
    openQueue(redisQueueStore(client, { timeout: "1 minute" }), { codec: text })
  const bytesSentFor = async (work) => {
    await admin.config("RESETSTAT")
    await work()
    return Number(/total_net_output_bytes:(\d+)/.exec(await admin.info("stats"))[1])
  }
  const drained = async (queue, options = {}) => {
    const batches = []
    queue.consume({ run: (items) => batches.push(items.map((item) => Number.parseInt(item, 10))), ...options })
    await expect.poll(queue.stats, { timeout: 100_000 }).toMatchObject({ waiting: 0, leased: 0, dead: 0 })
    return batches
  }
  const backlog = async (queue) => {
    for (const index of range(110)) await queue.offer(String(index).padEnd(5 * MB, "x"))
  }

  it.each(CLIENTS)("110 items of 5 MB are delivered through %s, in order and three at a time", async (_, connect) => {
    const queue = open(await connect(server))
    await backlog(queue)
    const batches = await drained(queue)
    expect([batches.flat(), Math.max(...batches.map(({ length }) => length))]).toEqual([range(110), 3])
  })

  it("such a backlog is delivered after a consumer with no bound leased all of it and died", async () => {
    const [queue] = [open(), consoleLines()]
    await backlog(queue)
    const claim =
      "for _ = 1, 110 do redis.call('XREADGROUP', 'GROUP', 'consumers', 'dead', 'COUNT', 1, 'STREAMS', KEYS[1], '>') end"
    await admin.eval(claim, 1, `${KEYS}:items`)
    await admin.zadd(`${KEYS}:leases`, 0, "dead")
    expect((await drained(queue)).flat()).toEqual(range(110))
  })

  it("an item that is stored already comes out, though as JSON it is longer than a string can be", async () => {
    const queue = open()
    await queue.offer("0")
    await admin.xadd(`${KEYS}:items`, "*", "v1", "1".padEnd(90 * MB, "\x7f"))
    await queue.offer("2")
    expect(await drained(queue)).toEqual([[0], [1], [2]])
  })

  const withDeadLetters = async (store = redisQueueStore(ioRedis(server))) => {
    const [queue] = [openQueue(store, { codec: text }), consoleLines()]
    await queue.offerAll(range(1000).map(() => "x".repeat(20_000)))
    await (await queue.take({ maxAttempts: 1, maxBytes: Infinity })).fail("no")
    return queue
  }

  it.each(["discard", "redrive"])("%s of all dead letters moves their ids alone", async (action) => {
    const queue = await withDeadLetters()
    expect(await bytesSentFor(async () => expect(await queue[action]()).toBe(1000))).toBeLessThan(50_000)
  })

  it("a page of dead letters ends at 16 MB, or at its maxBytes", async () => {
    const queue = await withDeadLetters()
    const pages = [{ limit: 1000 }, { limit: 1000, offset: 800 }, { maxBytes: 50_000 }].map((page) =>
      queue.deadLetters(page)
    )
    expect((await Promise.all(pages)).map(({ length }) => length)).toEqual([800, 200, 2])
  })

  it("all dead letters are discarded from a store that cannot list their ids, however short its pages", async () => {
    const inner = redisQueueStore(ioRedis(server))
    const queue = await withDeadLetters({ queue: (name) => ({ ...inner.queue(name), deadIds: undefined }) })
    expect(await queue.discard()).toBe(1000)
  })

  it.each([false, true])("large cached values come in replies of at most 16 MB (local: %s)", async (local) => {
    const [writer, client] = [member(ioRedis(server), {}, { codec: text }), ioRedis(server)]
    const reader = member(client, { local }, { codec: text })
    if (local) await tierStarted(reader)
    const values = range(50).map((key) => (key < 40 ? `${key}` : `${key}`.padEnd(5 * MB, "x")))
    await Effect.runPromise(
      writer.store.namespace("users", text).write(values.map((value, key) => ({ key: `#${key}`, value })))
    )
    const call = vi.spyOn(client, "call")
    const loaded = await reader.loadMany([...range(50), "absent"])
    expect([loaded.findIndex((value, key) => value !== values[key]), reader.db.calls.at(-1)]).toEqual([50, ["absent"]])
    const replies = await Promise.all(call.mock.results.map(({ value }) => value))
    expect(Math.max(...replies.map((reply) => String(reply).length))).toBeLessThan(16 * MB)
  })
})

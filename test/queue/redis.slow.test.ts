// What only Redis can show: its keys, its connections, its memory limit and its outages.
import { inspect } from "node:util"
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, ManagedRuntime } from "effect"
import { DurableQueue } from "effect-batchloader"
import { layerQueueStore, redisQueueStore } from "effect-batchloader/redis"
import { describe, expect, it, onTestFinished } from "vitest"
import { consoleLines, eventually, HOSTILE, ioRedis, withEmptyRedis } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { gate, outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { CLIENTS, DURABLE, expectNothingLeft, KEYS, openQueue, ownServer, reaches } from "./support.ts"

const pause = (millis) => new Promise((resolve) => setTimeout(resolve, millis))
const blocked = (admin, count) =>
  eventually(async () => expect(await admin.info("clients")).toContain(`blocked_clients:${count}\r`))

describe.runIf(hasRedis())("a queue on Redis", () => {
  let admin, server
  withEmptyRedis((started) => ({ admin, server } = started))
  const open = (options?) => openQueue(redisQueueStore(ioRedis(server)), options)

  it("leaves nothing behind of acknowledged items, retries, dead consumers and dead letters", async () => {
    const [queue] = [open({ maxSize: 4 }), consoleLines()]
    const ids = await queue.offerAll(range(20))
    await queue.take({ lease: 50 })
    const run = (items, { deliveries }) =>
      items.map((item, index) => (item >= 18 || (item % 3 === 0 && deliveries[index].attempt === 1) ? new Error() : 0))
    const consumer = queue.consume({ run, concurrency: 2, maxAttempts: 3, backoff: { delay: 1 } })
    await reaches(queue, { dead: 2 })
    await consumer.close()
    await queue.redrive([ids[18]])
    await (await queue.take()).acknowledge()
    await queue.discard()
    await expectNothingLeft(admin)
  })

  it("writes nothing for a queue that is only read", async () => {
    const queue = open()
    await Promise.all([queue.stats(), queue.take({ wait: 20 }), queue.deadLetters(), queue.redrive(["1-1"])])
    expect(await admin.keys("*")).toEqual([])
  })

  it("lets a stream expire only while it is empty", async () => {
    const queue = open()
    await queue.offer(1)
    await (await queue.take()).acknowledge()
    await expectNothingLeft(admin)
    await queue.offerAll([2, 3])
    await (await queue.take({ maxSize: 1 })).acknowledge()
    expect(await admin.pttl(`${KEYS}:items`)).toBe(-1)
  })

  it("keeps prefixes and names apart, whatever is in them", async () => {
    const client = ioRedis(server)
    const places = [
      ...HOSTILE.flatMap((text) => [
        [text, "n"],
        ["p", text]
      ]),
      ["p:{q1:n}", "n"],
      ["p:q1", "n"]
    ]
    for (const [prefix, name] of places) await openQueue(redisQueueStore(client, { prefix }), { name }).offer(1)
    expect(await admin.keys("*:items")).toHaveLength(places.length)
  })

  it("starts afresh when its stream was deleted under it", async () => {
    const [queue] = [open(), consoleLines()]
    await queue.offerAll(range(3))
    await (await queue.take({ maxSize: 2, maxAttempts: 1 })).fail("no")
    const taken = await queue.take()
    await admin.del(`${KEYS}:items`)
    await queue.offer(3)
    await reaches(queue, { waiting: 1 })
    expect([await taken.acknowledge(), (await queue.take()).items]).toEqual([false, [3]])
  })

  it("makes the group of a stream that has none", async () => {
    await admin.xadd(`${KEYS}:items`, "*", "v1", "1")
    const [queue, seen] = [open(), []]
    await queue.offer(2)
    queue.consume({ run: (items) => seen.push(...items) })
    await reaches(queue, {})
    expect(seen).toEqual([1, 2])
  })

  it("keeps dead letters and delays, and delivers the rest once, when its group was deleted under it", async () => {
    const [queue] = [open({ maxSize: 1 }), consoleLines()]
    await queue.offerAll(range(5))
    const leased = await queue.take()
    await (await queue.take({ maxAttempts: 1 })).fail("no")
    await (await queue.take({ backoff: { delay: "1 hour", maxDelay: "1 hour" } })).fail("no")
    await queue.take()
    await admin.xgroup("DESTROY", `${KEYS}:items`, "consumers")
    const seen = []
    queue.consume({ run: (items) => seen.push(...items) })
    await reaches(queue, { dead: 1, delayed: 1 })
    expect([seen, await leased.acknowledge()]).toEqual([[0, 3, 4], false])
  })

  it("gives the same items to a claim that its client sends twice", async () => {
    await open().offerAll(range(3))
    const stored = redisQueueStore(ioRedis(server)).queue("jobs")
    const claim = stored.claim({ token: "t", lease: 60_000, minSize: 1, maxSize: 2, alone: true })
    const [first, second] = await Effect.runPromise(Effect.all([claim, claim]))
    expect([first.items.length, second]).toEqual([2, first])
    await reaches(open(), { waiting: 1, leased: 2 })
  })

  describe.each(CLIENTS)("through %s", (_, connect) => {
    it("blocks on one more connection while it is idle, and closes that with the consumer", async () => {
      const client = await connect(server, { commandTimeout: 1000 })
      const [queue, calls, lines] = [openQueue(redisQueueStore(client)), [], consoleLines()]
      const consumer = queue.consume({ run: (items) => calls.push(items) })
      await blocked(admin, 1)
      await admin.config("RESETSTAT")
      // An absence can be shown only by waiting. A consumer that polled would have looked by then.
      await pause(1500)
      const commands = [...(await admin.info("commandstats")).matchAll(/cmdstat_(eval|xread):calls=(\d+)/g)]
      expect(commands.reduce((sum, [, , count]) => sum + Number(count), 0)).toBeLessThanOrEqual(2)
      await queue.offer(1)
      await eventually(() => expect([calls, lines]).toEqual([[[1]], []]))
      await consumer.close()
      await blocked(admin, 0)
    })

    it("keeps a batch for several times its lease while another consumer waits", async () => {
      const [a, b] = [openQueue(redisQueueStore(await connect(server))), open()]
      const [started, held, stolen] = [gate(), gate(), []]
      await a.offer(1)
      a.consume({ run: () => (started.open(), held.opened), lease: 1500 })
      await started.opened
      b.consume({ run: (items) => stolen.push(items) })
      await pause(3200)
      held.open()
      await reaches(b, {})
      expect(stolen).toEqual([])
    })

    it("is refused by a Redis that is full, with no item in the error, and can still be drained", async () => {
      const own = await ownServer()
      const [queue, ownAdmin] = [openQueue(redisQueueStore(await connect(own))), ioRedis(own), consoleLines()]
      await queue.offerAll(range(6))
      await queue.take({ maxSize: 2, lease: 1 })
      await ownAdmin.config("SET", "maxmemory", 1)
      const { error } = await outcome(queue.offer("a secret"))
      expect([error.reason._tag, error.cause.message]).toEqual(["StoreFailed", expect.stringContaining("OOM")])
      expect(inspect(error, { depth: null, maxStringLength: null })).not.toContain("a secret")
      const run = (items) => items.map((item) => (item === 5 ? new Error() : item))
      queue.consume({ run, maxAttempts: 2, backoff: { delay: 1 } })
      await reaches(queue, { dead: 1 })
      expect(await queue.redrive()).toBe(1)
      await reaches(queue, { dead: 1 })
      expect(await queue.discard()).toBe(1)
    })

    it.each([
      ["killed", "kill", "restart"],
      ["frozen", "freeze", "thaw"]
    ])("closes while Redis is %s, keeps what was not acknowledged, and claims no offer", async (_, stop, resume) => {
      const own = await ownServer(DURABLE)
      const [client, started] = [await connect(own), gate(), consoleLines()]
      // Only the deadline of `close` can end these calls within the test's time.
      const queue = openQueue(redisQueueStore(client, { timeout: "1 hour" }), { closeTimeout: 300, maxSize: 2 })
      await queue.offerAll(range(3))
      queue.consume({ run: () => (started.open(), new Promise(() => {})), lease: 200 })
      await started.opened
      await own[stop]()
      const offer = queue.offer(3).then(
        () => "stored",
        ({ reason }) => reason._tag
      )
      await queue.close()
      expect(["Closed", "StoreFailed"]).toContain(await offer)
      await own[resume]()
      const seen = []
      openQueue(redisQueueStore(ioRedis(own))).consume({ run: (items) => seen.push(...items) })
      await eventually(() => expect(seen).toEqual(expect.arrayContaining(range(3))))
    })
  })

  const throughNodeRedis = (own) => {
    const runtime = ManagedRuntime.make(NodeRedis.layer({ url: own.url, socket: { reconnectStrategy: 20 } }))
    onTestFinished(() => runtime.dispose())
    return runtime.runPromise(Effect.provide(DurableQueue.QueueStore, layerQueueStore()))
  }
  const stores = [
    ...CLIENTS.map(([name, connect]) => [name, async (own) => redisQueueStore(await connect(own))]),
    ["Effect's NodeRedis", throughNodeRedis]
  ]

  describe.each(stores)("through %s", (_, storeOn) => {
    it.each([
      ["its data", DURABLE],
      ["nothing", []]
    ])("resumes alone when Redis restarts with no scripts and %s", async (_, settings) => {
      const [own, calls] = [await ownServer(settings), [], consoleLines()]
      const queue = openQueue(await storeOn(own))
      queue.consume({ run: (items) => calls.push(items) })
      await queue.offer(1)
      await reaches(queue, {})
      await own.restart()
      const client = ioRedis(own)
      await blocked(client, 1)
      await openQueue(redisQueueStore(client)).offer(2)
      await eventually(() => expect(calls).toEqual([[1], [2]]))
      await reaches(queue, {})
    })
  })
})

// Each client package on each kind of deployment, and the settings of clients that the stores have to allow for.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Fiber, Layer, ManagedRuntime } from "effect"
import { Cache, DurableQueue } from "effect-batchloader"
import { createLoader, json } from "effect-batchloader/promise"
import { layerCache, layerClient, layerQueueStore, redisQueueStore, redisStore } from "effect-batchloader/redis"
import * as Redis from "effect/persistence/Redis"
import { RESP_TYPES } from "redis"
import { afterAll, beforeEach, describe, expect, it, onTestFinished, vi } from "vitest"
import { openQueue, reaches } from "../queue/support.ts"
import { range } from "../support/effect.ts"
import { hasRedis, startRedis } from "../support/redis-server.mjs"
import { consoleLines, eventually, member, PATIENT, startCluster, tierStarted } from "./cache-support.ts"
import { adminOf, PACKAGES, startSentinels } from "./clients.ts"

const recorder = () => ({ info: vi.fn(), warn: vi.fn(), error: vi.fn() })

const deployments = hasRedis() && {
  single: await startRedis(),
  cluster: await startCluster(),
  sentinel: await startSentinels({ count: 1, downAfter: 60_000 })
}

describe.runIf(deployments)("the stores", () => {
  const { cluster, sentinel, single } = deployments || {}
  const admins = deployments ? [single, sentinel.master, ...cluster.servers].map(adminOf) : []
  beforeEach(() => Promise.all(admins.map((admin) => admin.flushall())))
  afterAll(() => {
    for (const admin of admins) admin.disconnect()
    return Promise.all(Object.values(deployments).map(({ stop }) => stop()))
  })

  const keys = async (pattern) => (await Promise.all(admins.map((admin) => admin.keys(pattern)))).flat()
  const connections = async () => (await Promise.all(admins.map((admin) => admin.client("LIST")))).join("").split("\n")
  const blocked = async () => (await connections()).filter((line) => / flags=b /.test(line))
  const blockedOnce = () => eventually(async () => (expect(await blocked()).toHaveLength(1), (await blocked())[0]))

  const caches = async (client) => {
    const [a, b] = [member(client, { local: true }), member(client)]
    await tierStarted(a)
    await a.loadMany(range(100))
    expect([await b.loadMany(range(100)), b.db.calls]).toEqual([Array(100).fill("v1"), []])
    await b.prime(1, "é")
    await eventually(async () => expect(await a.load(1)).toBe("é"))
    await b.invalidateAll()
    await eventually(async () => expect(await keys("*:e:#*")).toEqual([]))
  }

  const queues = async (client) => {
    const store = redisQueueStore(client)
    const [seen, many] = [[], range(8).map((index) => openQueue(store, { name: `jobs${index}` }))]
    const consumers = many.map((queue) => queue.consume({ run: (items) => seen.push(...items) }))
    await eventually(async () => expect(await blocked()).toHaveLength(8))
    await Promise.all(many.map((queue, index) => queue.offer(index)))
    await Promise.all(many.map((queue) => reaches(queue, {})))
    expect(new Set(seen)).toEqual(new Set(range(8)))
    await Promise.all(consumers.map((consumer) => consumer.close()))
    await eventually(async () => expect(await blocked()).toEqual([]))
  }

  describe.each(Object.entries(PACKAGES))("through %s", (name, connect) => {
    const isIo = name.startsWith("io")

    describe.each(["single", "cluster", "sentinel"])("on a %s", (kind) => {
      it("cache, tell a local tier, sweep and queue, under the client's prefix", async () => {
        const lines = consoleLines()
        // node-redis 5 has no such option.
        const keyPrefix = name === "node-redis 5" ? undefined : "app:"
        const client = await connect[kind](deployments[kind], { keyPrefix })
        await caches(client)
        await queues(client)
        expect((await keys("*")).filter((key) => !key.startsWith(`${keyPrefix ?? ""}batchloader:`))).toEqual([])
        expect(lines.filter((line) => !line.includes("local tier"))).toEqual([])
      })

      it("reserve a connection that reaches any key", async () => {
        const program = Effect.gen(function* () {
          const redis = yield* Redis.Redis
          const reserved = yield* redis.reserve
          for (const list of ["a", "b", "c"]) {
            const popped = yield* Effect.forkChild(reserved.send("BLPOP", list, "0"), { startImmediately: true })
            yield* redis.send("RPUSH", list, "x")
            expect(yield* Fiber.join(popped)).toEqual([list, "x"])
          }
        })
        const client = await connect[kind](deployments[kind])
        await Effect.runPromise(Effect.provide(Effect.scoped(program), layerClient(client)))
      })
    })

    it.runIf(isIo)("work on a cluster with enableAutoPipelining", async () => {
      const client = await connect.cluster(cluster, { enableAutoPipelining: true, keyPrefix: "app:" })
      await caches(client)
      await queues(client)
    })

    it.runIf(isIo)("warn once of a Sentinel client without failoverDetector", async () => {
      const [client, lines] = [await connect.sentinel(sentinel, { failoverDetector: false }), consoleLines()]
      redisQueueStore(client)
      redisStore(client)
      expect(lines).toEqual([expect.stringContaining("Give it failoverDetector: true")])
    })

    it.runIf(isIo)("give that warning to their logger", async () => {
      for (const makeStore of [redisStore, redisQueueStore]) {
        const [client, logger] = [await connect.sentinel(sentinel, { failoverDetector: false }), recorder()]
        makeStore(client, { logger })
        expect(logger.warn.mock.calls).toEqual([[expect.stringContaining("failoverDetector")]])
      }
    })

    it("wait on the database that the client selected", async () => {
      const client = await connect.single(single, isIo ? { db: 2 } : { database: 2 })
      await client.select(3)
      openQueue(redisQueueStore(client)).consume({ run: () => {} })
      expect(await blockedOnce()).toContain(" db=3 ")
    })
  })

  const overNodeRedisLayer = (options) => {
    const stores = Layer.merge(layerCache({ timeout: PATIENT }), layerQueueStore())
    const runtime = ManagedRuntime.make(Layer.provide(stores, NodeRedis.layer({ url: single.url, ...options })))
    onTestFinished(() => runtime.dispose())
    return runtime.runPromise(Effect.all({ cache: Cache.Cache, queue: DurableQueue.QueueStore }))
  }

  it("work through NodeRedis.layer when it is set to give Buffers", async () => {
    const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.SIMPLE_STRING]: Buffer }
    const stores = await overNodeRedisLayer({ commandOptions: { typeMapping } })
    const users = createLoader({ name: "users", run: (ids) => ids, cache: { store: stores.cache, codec: json } })
    for (const _ of range(2)) expect(await users.load("é")).toBe("é")
    expect(users.stats().hits).toBe(1)
    await users.invalidateAll()
    await eventually(async () => expect(await keys("*:e:*")).toEqual([]))
    const queue = openQueue(stores.queue)
    await queue.offerAll(["é", "é".repeat(100_000)])
    expect((await queue.take()).items).toEqual(["é", "é".repeat(100_000)])
  })

  const impatient = { socket: { socketTimeout: 1000 }, pingInterval: 100 }
  const over = (name, kind, options) => async () =>
    redisQueueStore(await PACKAGES[name][kind](deployments[kind], options))

  it("wait on one connection, for longer than a client's own deadlines", async () => {
    const lines = consoleLines()
    const stores = [
      over("ioredis 6", "cluster", { redisOptions: { commandTimeout: 1000 } }),
      over("ioredis 5", "cluster", { redisOptions: { commandTimeout: 1000 } }),
      over("iovalkey", "cluster", { redisOptions: { commandTimeout: 1000 } }),
      over("node-redis 6", "single", impatient),
      over("node-redis 5", "single", impatient),
      over("node-redis 6", "cluster", { defaults: impatient }),
      over("node-redis 6", "sentinel", { nodeClientOptions: impatient }),
      async () => (await overNodeRedisLayer(impatient)).queue
    ]
    for (const open of stores) openQueue(await open()).consume({ run: () => {} })
    const waiting = async () => (await blocked()).map((line) => line.split(" ", 2).join()).sort()
    await eventually(async () => expect(await waiting()).toHaveLength(stores.length))
    const before = await waiting()
    // An absence can be shown only by waiting.
    await new Promise((resolve) => setTimeout(resolve, 2000))
    await eventually(async () => expect(await waiting()).toEqual(before))
    expect(lines).toEqual([])
  })
})

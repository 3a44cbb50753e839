// `replicas` on real replicas, through failovers by real Sentinels, and a queue whose slot moves.
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, ManagedRuntime } from "effect"
import { DurableQueue } from "effect-batchloader"
import { layerQueueStore, redisQueueStore } from "effect-batchloader/redis"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { consoleLines, eventually, ioRedis, startCluster } from "../redis/cache-support.ts"
import { adminOf, PACKAGES, startReplica, startSentinels } from "../redis/clients.ts"
import { range } from "../support/effect.ts"
import { outcome } from "../support/promise.ts"
import { freePort, hasRedis, startRedis } from "../support/redis-server.mjs"
import { KEYS, openQueue, ownServer, reaches } from "./support.ts"

const ITEMS = `${KEYS}:items`
const packages = Object.entries(PACKAGES)
const waiting = async (admin) =>
  (await admin.client("LIST")).split("\n").filter((line) => / flags=b .*cmd=wait/.test(line))

describe.runIf(hasRedis())("with replicas: 1", () => {
  let admin, master, replica
  beforeAll(async () => {
    master = await startRedis()
    replica = await startReplica(master)
    admin = adminOf(master)
    return () => (admin.disconnect(), Promise.all([master.stop(), replica.stop()]))
  })

  const freezeReplica = async () => {
    await admin.flushall()
    replica.freeze()
    onTestFinished(() => void replica.thaw())
  }

  it.each(packages)("an offer through %s waits for the replica, and its client does not", async (_, connect) => {
    const client = await connect.single(master)
    await client.select(3)
    const queue = openQueue(redisQueueStore(client, { replicas: 1, timeout: "1 minute" }))
    await freezeReplica()
    let id
    const offered = queue.offer(1).then((given) => (id = given))
    await eventually(async () => expect(await waiting(admin)).toHaveLength(1))
    expect([(await queue.stats()).waiting, id]).toEqual([1, undefined])
    replica.thaw()
    await offered
    expect(await ioRedis(replica, { db: 3 }).xrange(ITEMS, "-", "+")).toEqual([[id, ["v1", "1"]]])
  })

  it("an offer through NodeRedis.layer fails, and says why, if the replica is silent", async () => {
    const layer = Layer.provide(layerQueueStore({ replicas: 1, timeout: 3000 }), NodeRedis.layer({ url: master.url }))
    const runtime = ManagedRuntime.make(layer)
    onTestFinished(() => runtime.dispose())
    const queue = openQueue(await runtime.runPromise(Effect.service(DurableQueue.QueueStore)))
    await freezeReplica()
    const { error } = await outcome(queue.offer(1))
    expect([error.reason._tag, error.cause?.message]).toEqual([
      "StoreFailed",
      expect.stringContaining("0 of 1 replica ")
    ])
    replica.thaw()
    await queue.offer(2)
  })

  it("an offer is not acknowledged if its connection drops while it waits", async () => {
    const queue = openQueue(redisQueueStore(ioRedis(master), { replicas: 1, timeout: "1 minute" }))
    await freezeReplica()
    const offered = outcome(queue.offer(1))
    await eventually(async () => expect(await waiting(admin)).toHaveLength(1))
    await admin.client("KILL", "ID", /^id=(\d+)/.exec((await waiting(admin))[0])[1])
    expect((await offered).error.reason._tag).toBe("StoreFailed")
  })

  it("a queue keeps one connection, replaces one that dropped at rest, and closes it", async () => {
    const queue = openQueue(redisQueueStore(ioRedis(master), { replicas: 1 }))
    const own = async () => [...(await admin.client("LIST")).matchAll(/^id=(\d+) .*cmd=wait/gm)].map(([, id]) => id)
    await queue.offer(1)
    const first = await own()
    await queue.offer(2)
    expect([first.length, await own()]).toEqual([1, first])
    await admin.client("KILL", "ID", first[0])
    await queue.stats().then(queue.stats)
    await queue.offer(3)
    await queue.close()
    await eventually(async () => expect(await own()).toEqual([]))
  })

  it("an offer is refused while Redis will not say which database the client is on", async () => {
    const own = await ownServer()
    const client = ioRedis(own)
    await client.acl("SETUSER", "default", "-client|info")
    const { error } = await outcome(openQueue(redisQueueStore(client, { replicas: 1 })).offer(1))
    expect([error.cause.message, await client.keys("*")]).toEqual([expect.stringContaining("client|info"), []])
  })
})

it.runIf(hasRedis())("a queue warns once if Sentinel has more replicas to promote than it waits for", async () => {
  const [deployment, lines] = [await startSentinels({ count: 1, downAfter: 60_000, replicaCount: 2 }), consoleLines()]
  onTestFinished(deployment.stop)
  const client = await PACKAGES["node-redis 6"].sentinel(deployment)
  for (const replicas of [1, 2]) {
    const queue = openQueue(redisQueueStore(client, { replicas }))
    for (const item of range(2)) await queue.offer(item)
  }
  expect(lines).toEqual([expect.stringContaining("the master has 2 replicas, and offers wait for 1")])
})

describe.runIf(hasRedis())("under load, with `replicas`, no acknowledged offer is lost", () => {
  const producers = [
    ...packages.map(([name, connect]) => [name, connect.sentinel]),
    ["ioredis without failoverDetector", (at) => PACKAGES["ioredis 6"].sentinel(at, { failoverDetector: false })]
  ]

  it.each([
    ["a planned failover", 1, ({ failover }) => failover()],
    ["a planned failover", 2, ({ failover }) => failover()],
    ["a killed master", 1, ({ master }) => master.kill()],
    ["a frozen master", 1, ({ master }) => master.freeze()]
  ])("in %s, with %i", { timeout: 120_000 }, async (event, replicas, strike) => {
    const [deployment] = [await startSentinels({ downAfter: 2000, replicaCount: replicas }), consoleLines()]
    onTestFinished(deployment.stop)
    const acknowledged = new Map(producers.map(([name]) => [name, []]))
    let isOver = false
    const produce = async (name, queue, lane) => {
      for (let serial = 0; !isOver; serial++) {
        const item = `${name} ${lane} ${serial}`
        await queue.offer(item).then(
          () => acknowledged.get(name).push(item),
          () => {}
        )
        await new Promise((resolve) => setTimeout(resolve, 5))
      }
    }
    const loads = []
    onTestFinished(() => void (isOver = true))
    for (const [name, connect] of producers) {
      const queue = openQueue(redisQueueStore(await connect(deployment), { replicas, timeout: 3000 }))
      loads.push(...range(3).map((lane) => produce(name, queue, lane)))
    }
    const until = (check) => expect.poll(check, { timeout: 60_000 }).toBe(true)
    const allGoOn = () => {
      const before = [...acknowledged.values()].map((items) => [items, items.length])
      return until(() => before.every(([items, length]) => items.length > length + 30))
    }
    await allGoOn()
    await strike(deployment)
    await until(async () => (await deployment.masterPort()) !== deployment.master.port)
    const port = await deployment.masterPort()
    const successor = deployment.replicas.find((replica) => replica.port === port)
    // The old master comes back, at first as a master. Offers can go on once it is the replica.
    if (event === "a killed master") await deployment.master.restart()
    deployment.master.thaw()
    const admin = ioRedis(successor)
    await admin.config("SET", "repl-diskless-sync-delay", "0")
    await until(async () => (await admin.info("replication")).includes("state=online"))
    await allGoOn()
    isOver = true
    await Promise.all(loads)

    const delivered = new Set()
    const queue = openQueue(redisQueueStore(await PACKAGES["node-redis 6"].sentinel(deployment)))
    queue.consume({ run: (items) => items.forEach((item) => delivered.add(item)) })
    await reaches(queue, {})
    expect([...acknowledged.values()].flat().filter((item) => !delivered.has(item))).toEqual([])
  })
})

describe.runIf(hasRedis())("a queue on a cluster", () => {
  let cluster, slot
  const extra = []
  beforeAll(async () => {
    cluster = await startCluster()
    slot = await cluster.admins[0].cluster("KEYSLOT", ITEMS)
    for (const admin of cluster.admins) {
      const busPort = await freePort()
      const server = await startRedis(["--cluster-enabled", "yes", "--cluster-port", String(busPort)])
      const [own, id] = [adminOf(server), await admin.cluster("MYID")]
      extra.push(server)
      await admin.config("SET", "repl-diskless-sync-delay", "0")
      await admin.call("cluster", "meet", "127.0.0.1", server.port, busPort)
      await eventually(() => own.cluster("REPLICATE", id))
      await eventually(async () => expect(await admin.info("replication")).toContain("state=online"))
      own.disconnect()
    }
  })
  afterAll(() => Promise.all([cluster.stop(), ...extra.map((server) => server.stop())]))

  /** Begins to move the queue's slot, and gives what ends the move. */
  const beginMove = async () => {
    const counts = await Promise.all(cluster.admins.map((admin) => admin.cluster("COUNTKEYSINSLOT", slot)))
    const from = counts.findIndex((count) => count > 0)
    const to = (from + 1) % 3
    const [source, target] = [cluster.admins[from], cluster.admins[to]]
    const targetId = await target.cluster("MYID")
    await target.cluster("SETSLOT", slot, "IMPORTING", await source.cluster("MYID"))
    await source.cluster("SETSLOT", slot, "MIGRATING", targetId)
    await Promise.all(cluster.admins.map((admin) => admin.config("RESETSTAT")))
    const refusals = async () => {
      const stats = (await Promise.all(cluster.admins.map((admin) => admin.info("errorstats")))).join()
      return [...stats.matchAll(/TRYAGAIN:count=(\d+)/g)].reduce((sum, [, count]) => sum + Number(count), 0)
    }
    const finish = async () => {
      const keys = await source.cluster("GETKEYSINSLOT", slot, 100)
      await source.call("MIGRATE", "127.0.0.1", cluster.servers[to].port, "", 0, 20_000, "KEYS", ...keys)
      for (const admin of new Set([target, source, ...cluster.admins]))
        await admin.cluster("SETSLOT", slot, "NODE", targetId)
    }
    return { finish, refusals }
  }

  it.each([0, 1])("with replicas: %i, offers of every client go again while their slot moves", async (replicas) => {
    const queues = []
    for (const [, connect] of packages) {
      const client = await connect.cluster(cluster, { maxRedirections: 2, retryDelayOnTryAgain: 1 })
      queues.push(openQueue(redisQueueStore(client, { replicas, timeout: "1 minute" })))
    }
    await Promise.all(queues.map((queue) => queue.offer("before")))
    const move = await beginMove()
    const offered = Promise.all(queues.map((queue) => queue.offer("during")))
    // No client would try this often by itself.
    await Promise.race([offered, eventually(async () => expect(await move.refusals()).toBeGreaterThan(50))])
    await move.finish()
    await offered
    const taken = await queues[0].take()
    expect(taken.items).toEqual([...Array(5).fill("before"), ...Array(5).fill("during")])
    await taken.acknowledge()
  })

  it("fails an offer with the cause, if its slot moves for longer than the timeout", async () => {
    const queue = openQueue(redisQueueStore(await PACKAGES["node-redis 6"].cluster(cluster), { timeout: 3000 }))
    await queue.offer("before")
    const move = await beginMove()
    onTestFinished(move.finish)
    expect((await outcome(queue.offer("during"))).error.cause?.message).toContain("TRYAGAIN")
  })
})

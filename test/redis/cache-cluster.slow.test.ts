import { json } from "effect-batchloader/promise"
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from "vitest"
import { range } from "../support/effect.ts"
import { outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { consoleLines, eventually, ioCluster, member, startCluster, tierStarted } from "./cache-support.ts"

describe.runIf(hasRedis())("the cache on a three-node cluster", () => {
  let cluster
  beforeAll(async () => void (cluster = await startCluster()))
  beforeEach(() => Promise.all(cluster.admins.map((admin) => admin.flushall())))
  afterAll(() => cluster.stop())

  const join = async (...options) => member(await ioCluster(cluster), ...options)
  const keysOnEachNode = (pattern) => Promise.all(cluster.admins.map((admin) => admin.keys(pattern)))

  it("spreads over the nodes, with one command for each shard", async () => {
    const client = await ioCluster(cluster)
    const users = member(client)
    await users.loadMany(range(1000))
    for (const keys of await keysOnEachNode("*:e:*")) expect(keys.length).toBeGreaterThan(250)
    const call = vi.spyOn(client, "call")
    await users.loadMany(range(1000))
    expect([call.mock.calls.length, users.db.calls.length]).toEqual([16, 1])
  })

  it("stores keys where every release looks for them", async () => {
    await (await join()).loadMany([1, "ada", "😀"])
    expect((await keysOnEachNode("*:e:*")).flat().sort((a, b) => a.localeCompare(b))).toEqual([
      "batchloader:c1:{5x}:users:e:#1",
      "batchloader:c1:{dj}:users:e:ada",
      "batchloader:c1:{h9}:users:e:😀"
    ])
  })

  it("lets invalidateAll beat reads in flight on every node, and sweeps every node", async () => {
    const [a, b] = [await join(), await join()]
    await a.loadMany(range(200, 200))
    const older = await a.hold(range(200))
    await b.invalidateAll().then(older.finish).then(b.store.close)
    expect((await keysOnEachNode("*:e:*")).flat()).toEqual([])
    b.db.value = "v2"
    expect(new Set(await b.loadMany(range(400)))).toEqual(new Set(["v2"]))
  })

  it("brings changes on every node to a local tier", async () => {
    const [a, b] = [await join({ local: true }), await join()]
    const { peek } = a.store.namespace("users", json)
    const keys = range(100).map(String)
    await tierStarted(a)
    await a.loadMany(keys)
    expect(keys.filter(peek)).toEqual(keys)
    await Promise.all(keys.map(b.invalidate))
    await eventually(() => expect(keys.filter(peek)).toEqual([]))
    expect(peek("probe")).toBeDefined()
  })

  it.each([
    [{ keyPrefix: "app:" }, "x{}y"],
    [{ redisOptions: { keyPrefix: "app:" }, enableAutoPipelining: true }, "{"],
    [{ keyPrefix: "app:{pinned}:" }, "p"]
  ])("works with the client's %j and the prefix %j", async (options, prefix) => {
    const users = member(await ioCluster(cluster, options), { prefix, local: true })
    await tierStarted(users)
    await users.prime(0, "primed")
    for (const _ of range(2)) expect((await users.loadMany(range(100)))[0]).toBe("primed")
    expect(users.db.calls.at(-1)).toEqual(range(99, 1))
    expect((await keysOnEachNode("*")).flat().filter((key) => !key.startsWith("app:"))).toEqual([])
  })

  it("answers loads while one node is frozen, and fails an invalidateAll", async () => {
    const [users] = [await join({ timeout: 500 }), consoleLines()]
    cluster.servers[1].freeze()
    onTestFinished(() => void cluster.servers[1].thaw())
    expect(await users.loadMany(range(100))).toEqual(Array(100).fill("v1"))
    expect((await outcome(users.invalidateAll())).error._tag).toBe("CacheError")
  })
})

import { json } from "effect-batchloader/promise"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { range } from "../support/effect.ts"
import { gate, outcome } from "../support/promise.ts"
import { hasRedis, startRedis } from "../support/redis-server.mjs"
import { consoleLines, eventually, ioRedis, member, nodeRedis, tierStarted } from "./cache-support.ts"

const ownServer = async () => {
  const server = await startRedis()
  onTestFinished(() => server.stop())
  return server
}

const cachesAgain = (users) =>
  eventually(async () => {
    const { hits } = users.stats()
    await users.load("again")
    expect(users.stats().hits).toBe(hits + 1)
  })

const failsWithCacheError = async (change) => expect((await outcome(change)).error?._tag).toBe("CacheError")

describe.runIf(hasRedis())("the Redis cache", () => {
  describe.each([
    ["ioredis", ioRedis, "call"],
    ["node-redis", nodeRedis, "sendCommand"]
  ])("through %s", (_, connect, method) => {
    it.each([
      ["killed", "kill", "restart"],
      ["frozen", "freeze", "thaw"]
    ])("loads go on while Redis is %s, invalidations fail, and caching resumes", async (_, stop, resume) => {
      const [server, lines] = [await ownServer(), consoleLines()]
      const client = await connect(server)
      const users = member(client, { timeout: 500 })
      await cachesAgain(users)
      lines.length = 0
      await server[stop]()
      // The first command may be refused by the dying socket; the next one waits in the client's queue.
      expect([await users.load("a"), await users.load("b")]).toEqual(["v1", "v1"])
      const send = vi.spyOn(client, method)
      for (const key of range(200)) expect(await users.load(key)).toBe("v1")
      expect(send.mock.calls.length).toBeLessThan(10)
      await Promise.all([users.invalidate(1), users.prime(2, "x")].map(failsWithCacheError))
      await failsWithCacheError(users.invalidateAll())
      await server[resume]()
      await cachesAgain(users)
      expect(lines).toEqual([expect.stringMatching(/loads go on without it/), expect.stringMatching(/works again/)])
      expect(await users.load(2)).toBe("v1")
    })
  })

  it("starts while Redis is down, tier and all", async () => {
    const [server, lines] = [await ownServer(), consoleLines()]
    await server.kill()
    const users = member(ioRedis(server), { timeout: 500, local: true })
    expect(await users.load(1)).toBe("v1")
    await server.restart()
    await tierStarted(users)
    expect(lines.filter((line) => line.includes("local tier"))).toHaveLength(2)
  })

  it("stops using its local tier while Redis is frozen, and closes all the same", async () => {
    const [server] = [await ownServer(), consoleLines()]
    const users = member(ioRedis(server), { timeout: 500, local: true })
    await tierStarted(users)
    server.freeze()
    await eventually(() => expect(users.store.namespace("users", json).peek("probe")).toBeUndefined())
    await users.store.close()
  })

  it("does not store a read that began before a restart", async () => {
    const server = await ownServer()
    const users = member(ioRedis(server))
    const older = await users.hold(["k"])
    await server.restart()
    users.db.value = "v2"
    await users.load("other").then(older.finish)
    expect(await users.load("k")).toBe("v2")
  })

  it.each([
    ["prime", (users) => failsWithCacheError(users.prime("k", "late"))],
    ["fetch", (users) => ((users.db.value = "late"), users.load("k"))]
  ])("does not store a %s that its client sends after the timeout", async (_, write) => {
    const [server] = [await ownServer(), consoleLines()]
    const [client, other, queue] = [ioRedis(server), member(ioRedis(server)), gate()]
    await client.ping()
    const call = client.call.bind(client)
    let landed: Promise<unknown> | undefined
    vi.spyOn(client, "call").mockImplementation((command, args) =>
      args.includes('="late"') ? (landed = queue.opened.then(() => call(command, args))) : call(command, args)
    )
    await write(member(client, { timeout: 1000 }))
    await other.invalidate("k")
    expect(landed).toBeDefined()
    queue.open()
    await landed
    expect(await other.load("k")).toBe("v1")
  })

  it("serves hits and takes invalidations while Redis is full, with one warning that shows no key", async () => {
    const [server, lines] = [await ownServer(), consoleLines()]
    const client = ioRedis(server)
    const users = member(client)
    await users.load("stored")
    await client.config("SET", "maxmemory", 1)
    users.db.value = "v2"
    for (const _ of range(3)) expect(await users.loadMany(["stored", "secret"])).toEqual(["v1", "v2"])
    await failsWithCacheError(users.prime("secret", "x"))
    expect(lines).toEqual([expect.stringContaining("OOM")])
    expect(lines[0]).not.toContain("secret")
    await users.invalidate("stored")
    await users.invalidateAll()
    expect(await users.load("stored")).toBe("v2")
    await client.config("SET", "maxmemory", 0)
    await cachesAgain(users)
  })
})

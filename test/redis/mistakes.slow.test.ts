// What a user is told when a client is closed, refused or passed in the wrong place.
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { createLoader, createQueue, json } from "effect-batchloader/promise"
import { redisQueueStore, redisStore } from "effect-batchloader/redis"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { eventually, ioRedis, member, nodeRedis, withEmptyRedis } from "./cache-support.ts"

describe.runIf(hasRedis()).each([
  ["node-redis", nodeRedis, (client) => client.close()],
  ["ioredis", ioRedis, (client) => client.disconnect()]
])("with %s", (clientName, connect, close) => {
  let server, admin
  withEmptyRedis((started) => ({ admin, server } = started))

  const logger = { info() {}, warn: vi.fn(), error() {} }
  const queueOn = (store) => {
    const queue = createQueue({ name: "jobs", codec: json, store, logger })
    onTestFinished(queue.close)
    return queue
  }
  const messagesOn = async (client) => [
    (await outcome(queueOn(redisQueueStore(client)).offer("secret"))).error.message,
    (await outcome(member(client, {}, {}, { logger }).invalidate("secret"))).error.message
  ]
  const failedAs = (why) => [
    `Queue "jobs": the store failed to add the items, or to say that it had: ${why}`,
    `Redis cache: a command failed: ${why}`
  ]

  it("errors say that the client is closed", async () => {
    const client = await connect(server)
    await client.ping()
    await close(client)
    await eventually(() => expect(client.isOpen ?? client.status !== "end").toBe(false))
    // node-redis throws if it is destroyed when it is closed.
    client.destroy = () => {}
    expect(await messagesOn(client)).toEqual(failedAs("the client is closed or not connected"))
  })

  it("errors say that the ACL refuses, and name no user or key", async () => {
    await admin.acl("SETUSER", "narrow", "on", ">password", "~other:*", "+@all")
    const client = await connect({ url: server.url.replace("//", "//narrow:password@") })
    expect(await messagesOn(client)).toEqual(failedAs("the Redis user's ACL does not allow it"))
  })

  it("an offer says that too few replicas have it", async () => {
    const queue = queueOn(redisQueueStore(await connect(server), { replicas: 1, timeout: "4 seconds" }))
    expect((await outcome(queue.offer(1))).error.message).toContain("only 0 of 1 replica said so")
  })

  it("a consumer logs why its watch failed", async () => {
    logger.warn.mockClear()
    queueOn(redisQueueStore(await connect(server))).consume({ run() {} })
    const id = await eventually(async () => /id=(\d+).* flags=b /.exec(await admin.client("LIST"))[1])
    await admin.client("KILL", "ID", id)
    await eventually(() => expect(logger.warn).toHaveBeenCalled())
    expect(logger.warn.mock.calls[0][1].message).toMatch(/connection to Redis failed|client is closed/)
  })

  it("a client or the other kind of store is named when it is passed as a store", async () => {
    const client = await connect(server)
    const loaderOn = (store) => createLoader({ name: "users", run: (keys) => keys, cache: { store } })
    expect(() => loaderOn(client)).toThrow(/redisStore\(client\).* but got a bare Redis client$/)
    expect(() => loaderOn(redisQueueStore(client))).toThrow("but got a queue store")
    expect(() => queueOn(client)).toThrow(/redisQueueStore\(client\).* but got a bare Redis client$/)
    expect(() => queueOn(redisStore(client))).toThrow("but got a cache store")
  })

  it("a process exits, and logs why its local tier is dropped, when it closes the client and not the store", async () => {
    const program = `
      import { redisStore } from "effect-batchloader/redis"
      const url = process.argv[1]
      const client = ${clientName === "ioredis"}
        ? new (await import("ioredis")).Redis(url)
        : await (await import("redis")).createClient({ url }).connect()
      redisStore(client, { local: true })
      while ((await client.keys("*")).length === 0);
      await client.quit()`
    const args = ["--import", "tsx", "--input-type=module", "--eval", program, server.url]
    const { stderr } = await promisify(execFile)(process.execPath, args, { timeout: 20_000 })
    expect(stderr).toContain("the client is closed")
  })
})

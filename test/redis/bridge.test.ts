import { layerClient } from "effect-batchloader/redis"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Redis from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import { Redis as IoRedis } from "ioredis"
import { createClient, createClientPool, RESP_TYPES } from "redis"
import * as redis4 from "redis-4"
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest"
import { hasRedis, startRedis } from "../support/redis-server.mjs"

const over = (client, body) =>
  Effect.runPromise(Effect.provide(Effect.scoped(Redis.Redis.use(Effect.fnUntraced(body))), layerClient(client)))

it.each([
  ["nothing", undefined],
  ["a string", "redis://user:secret@127.0.0.1"],
  ["a plain object", {}],
  ["an instance of Map", new Map()],
  ["a promise; await it", Promise.resolve()],
  ["a pool from createClientPool", createClientPool()],
  ["a client from node-redis 4 or older", redis4.createClient()],
  ["a client from node-redis 4 or older", redis4.createCluster({ rootNodes: [] })]
])("refuses %s, and names what it takes", async (got, wrong) => {
  const { message } = await over(wrong, function* () {}).catch((error) => error)
  expect(message).toMatch(/client takes a client from node-redis's createClient.*\(5.12 or later\)/)
  expect(message.split(", but got ")[1]).toBe(got)
})

describe.runIf(hasRedis())("the Redis service over", () => {
  let server
  beforeAll(async () => void (server = await startRedis()))
  afterAll(() => server.stop())

  const nodeRedis = async (options) => {
    const client = createClient({ url: server.url, ...options }).on("error", () => {})
    onTestFinished(() => client.destroy())
    return client.connect()
  }
  const ioRedis = async () => {
    const client = new IoRedis(server.url).on("error", () => {})
    onTestFinished(() => client.disconnect())
    return client
  }
  const buffers = { commandOptions: { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } } }

  describe.each([
    ["node-redis", nodeRedis],
    ["node-redis set to give Buffers", () => nodeRedis(buffers)],
    ["ioredis", ioRedis]
  ])("%s", (_, connect) => {
    it("sends commands, and fails with RedisError", async () =>
      over(await connect(), function* (redis) {
        expect(yield* redis.send("ECHO", "é")).toBe("é")
        expect((yield* Effect.flip(redis.send("GET")))._tag).toBe("RedisError")
      }))

    it("runs a script after the server has forgotten it", async () =>
      over(await connect(), function* (redis) {
        const script = Redis.script((key, n) => [key, n], { lua: "return KEYS[1] .. ARGV[1]", numberOfKeys: 1 })
        expect(yield* redis.eval(script)("a", 1)).toBe("a1")
        yield* redis.send("SCRIPT", "FLUSH")
        expect(yield* redis.eval(script)("b", 2)).toBe("b2")
      }))

    it("blocks on a reserved connection alone", async () =>
      over(await connect(), function* (redis) {
        const reserved = yield* redis.reserve
        const popped = yield* Effect.forkChild(reserved.send("BLPOP", "list", "0"), { startImmediately: true })
        yield* redis.send("RPUSH", "list", "x")
        expect(yield* Fiber.join(popped)).toEqual(["list", "x"])
      }))

    it("delivers messages, and fails a subscription whose connection drops", async () =>
      over(await connect(), function* (redis) {
        const messages = yield* redis.subscribe("news")
        yield* redis.send("PUBLISH", "news", "hello")
        expect(yield* Queue.take(messages)).toEqual({ channel: "news", message: "hello" })
        yield* redis.send("CLIENT", "KILL", "TYPE", "pubsub")
        expect((yield* Effect.flip(Queue.take(messages)))._tag).toBe("RedisError")
      }))

    it("closes the connections that it opened, and leaves the client open", async () => {
      const client = await connect()
      const connections = () =>
        over(client, function* (redis) {
          return String(yield* redis.send("CLIENT", "LIST"))
            .trim()
            .split("\n").length
        })
      await over(client, function* (redis) {
        yield* redis.reserve
        yield* redis.subscribe("news")
        expect(yield* Effect.promise(connections)).toBeGreaterThanOrEqual(3)
      })
      await vi.waitFor(async () => expect(await connections()).toBe(1), 10_000)
    })
  })
})

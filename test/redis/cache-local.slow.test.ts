import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, Queue } from "effect"
import { Cache, Loader } from "effect-batchloader"
import { json } from "effect-batchloader/promise"
import { layerCache, layerClient } from "effect-batchloader/redis"
import { Redis } from "effect/persistence/Redis"
import { describe, expect, it, vi } from "vitest"
import { backend, logSink } from "../support/effect.ts"
import { gate } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import {
  consoleLines,
  eventually,
  ioRedis,
  member,
  nodeRedis,
  PATIENT,
  tierStarted,
  until,
  withEmptyRedis
} from "./cache-support.ts"

describe.runIf(hasRedis())("the local tier", () => {
  let server, admin
  withEmptyRedis((started) => ({ admin, server } = started))

  const withTier = async (local = {}, cache = {}, client = ioRedis(server)) => {
    const users = member(client, { local }, cache)
    await tierStarted(users)
    return { ...users, copyOf: (key) => users.store.namespace("users", json).peek(key) }
  }
  const plain = (cache) => member(ioRedis(server), {}, cache)

  it("answers at once what it has fetched or read, within its capacity", async () => {
    const users = await withTier({ capacity: 2 })
    await plain().load("read")
    await users.loadMany(["read", "fetched"])
    const { hits } = users.stats()
    const answers = users.loadMany(["read", "fetched"])
    expect(users.stats().hits - hits).toBe(2)
    expect([await answers, users.copyOf("probe")]).toEqual([["v1", "v1"], undefined])
  })

  it("keeps a copy for its own ttl at most, and never past the entry in Redis", async () => {
    const users = await withTier({ ttl: "1 minute" }, { ttl: "20 seconds", staleFor: "1 hour" })
    await plain({ ttl: "10 seconds" }).load("read")
    await plain().loadMany(["endless", "cut short"])
    await admin.pexpire("batchloader:c1:{0}:users:e:cut%20short", 5000)
    const limits = { fetched: 20_000, read: 10_000, endless: 60_000, "cut short": 5000 }
    await users.loadMany(Object.keys(limits))
    for (const [key, limit] of Object.entries(limits)) {
      const left = users.copyOf(key).freshUntil - Date.now()
      expect([key, left <= limit, left > limit - 4000]).toEqual([key, true, true])
    }
  })

  it("fetches again once the entry in Redis has ended, though it allows a minute", async () => {
    const users = await withTier({ ttl: "1 minute" })
    await plain({ ttl: 300 }).load("k")
    await users.load("k")
    await eventually(async () => expect(await admin.exists("batchloader:c1:{0}:users:e:k")).toBe(0))
    users.db.value = "v2"
    expect(await users.load("k")).toBe("v2")
  })

  it("hears of each change by a process that has no tier, and keeps its other copies", async () => {
    const [users, other] = [await withTier(), plain()]
    const keys = ["invalidated", "primed \ud800", "kept"]
    await users.loadMany(keys)
    await Promise.all([other.invalidate(keys[0]), other.prime(keys[1], "new")])
    await eventually(() => expect(keys.map((key) => users.copyOf(key)?.value)).toEqual([undefined, undefined, "v1"]))
    await other.invalidateAll()
    await eventually(() => expect(users.copyOf("kept")).toBeUndefined())
  })

  it("does not copy a reply that news of a change has overtaken", async () => {
    const client = ioRedis(server)
    const [users, other, late] = [await withTier({}, {}, client), plain(), gate()]
    await Promise.all([other.load("k"), users.load("marker")])
    const call = client.call.bind(client)
    let replied = false
    vi.spyOn(client, "call").mockImplementation(async (command, args) => {
      const reply = await call(command, args)
      if (args.includes("batchloader:c1:{0}:users:e:k")) await ((replied = true), late.opened)
      return reply
    })
    const overtaken = users.load("k")
    await eventually(() => expect(replied).toBe(true))
    await other.prime("k", "v2").then(() => other.invalidate("marker"))
    await eventually(() => expect(users.copyOf("marker")).toBeUndefined())
    late.open()
    expect([await overtaken, await users.load("k")]).toEqual(["v1", "v2"])
  })

  it("does not copy a fetch that Redis refused as outdated", async () => {
    const [users, other] = [await withTier(), plain()]
    const older = await users.hold(["k"])
    await other.prime("k", "v2").then(() => other.invalidate("probe"))
    await eventually(() => expect(users.copyOf("probe")).toBeUndefined())
    expect([await older.finish(), await users.load("k")]).toEqual([["v1"], "v2"])
  })

  it.each([
    ["ioredis", ioRedis],
    ["node-redis", nodeRedis]
  ])("is dropped when %s loses its subscription, and comes back", async (_, connect) => {
    const [users, lines] = [await withTier({}, {}, await connect(server)), consoleLines()]
    await users.load("k")
    await admin.client("KILL", "TYPE", "pubsub")
    await eventually(() => expect(lines).toEqual([expect.stringMatching(/dropped/), expect.stringMatching(/again/)]))
    expect(users.copyOf("k")).toBeUndefined()
    await tierStarted(users)
  })

  it("is dropped when Redis forgets its count of changes", async () => {
    const [users, lines] = [await withTier(), consoleLines()]
    await users.load("k")
    await admin.del("batchloader:c1:{0}:changes")
    await plain().prime("k", "v2")
    await eventually(async () => expect(await users.load("k")).toBe("v2"))
    expect(lines[0]).toMatch(/dropped/)
  })

  const losesNews = (service, loseNews) => {
    const logs = logSink()
    return Effect.gen(function* () {
      const loader = yield* Loader.make({ name: "users", run: backend().run, cache: { codec: json } })
      const { peek } = (yield* Cache.Cache).namespace("users", json)
      yield* loader.load("k")
      expect(peek("k")).toBeDefined()
      yield* Effect.promise(loseNews)
      yield* until(() => peek("k") === undefined)
      expect(yield* loader.load("k")).toBe("v2")
      yield* until(() => logs.lines.some((line) => line.includes("local tier is dropped")))
    }).pipe(
      Effect.scoped,
      Effect.provide(Layer.provide(layerCache({ local: { ttl: "1 hour" }, timeout: PATIENT }), service)),
      Effect.provide(logs.layer),
      Effect.runPromise
    )
  }

  it("is dropped when a client reconnects without a word, having missed a change", () => {
    const service = NodeRedis.layer({ url: server.url, socket: { reconnectStrategy: 500 } })
    const client = ioRedis(server)
    // node-redis reconnects at once, so the cut and the change are one transaction.
    vi.spyOn(client, "call").mockImplementation(async (command, args) => {
      const [, [, reply]] = await client.multi([["client", "KILL", "TYPE", "pubsub"], [command, args].flat()]).exec()
      return reply
    })
    return losesNews(service, () => member(client).prime("k", "v2"))
  })

  it("is dropped when a subscription goes silent", () => {
    const deaf = Redis.useSync((redis) => ({ ...redis, subscribe: () => Queue.unbounded() }))
    const service = Layer.provide(Layer.effect(Redis, deaf), layerClient(ioRedis(server)))
    return losesNews(service, () => plain().prime("k", "v2"))
  })

  it("ends on close, which leaves the client and the store usable", async () => {
    const users = await withTier()
    await users.store.close()
    await eventually(async () => expect(await admin.pubsub("CHANNELS")).toEqual([]))
    await plain().prime("probe", "v2")
    expect([await users.load("probe"), users.copyOf("probe")]).toEqual(["v2", undefined])
  })
})

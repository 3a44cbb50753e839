// The first release and this code on one Redis. Each has its own modules and its own client, and they share nothing else.
import * as promiseNow from "effect-batchloader/promise"
import * as redisNow from "effect-batchloader/redis"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { reaches } from "../queue/support.ts"
import { range } from "../support/effect.ts"
import { gate } from "../support/promise.ts"
import { hasRedis, startRedis } from "../support/redis-server.mjs"
import { checkOutRelease, hasRelease } from "../support/release.ts"
import { consoleLines, eventually, freshPrefix, ioCluster, ioRedis, PATIENT, startCluster } from "./cache-support.ts"
import { PACKAGES } from "./clients.ts"

describe.runIf(hasRedis() && hasRelease())("side by side", () => {
  const code = { new: { ...promiseNow, ...redisNow }, old: undefined }
  let cluster, release, server
  beforeAll(async () => {
    release = checkOutRelease()
    code.old = { ...(await release.load("promise/index.ts")), ...(await release.load("redis/index.ts")) }
    ;[server, cluster] = await Promise.all([startRedis(), startCluster()])
  })
  afterAll(() => (release.remove(), Promise.all([server.stop(), cluster.stop()])))

  describe.each([
    ["one server", () => ioRedis(server)],
    ["a cluster", (age) => (age === "old" ? ioCluster(cluster) : PACKAGES["node-redis 6"].cluster(cluster))]
  ])("on %s", (_, connect) => {
    const processOf = async (age, prefix) => {
      const { createLoader, createQueue, json, redisQueueStore, redisStore } = code[age]
      const client = await connect(age)
      const store = redisStore(client, { prefix, local: true, timeout: PATIENT })
      const db = { value: "v1", calls: 0, held: undefined }
      const run = async (keys) => {
        const { held, value } = db
        db.calls++
        await held?.opened
        return keys.map(() => value)
      }
      const users = createLoader({ name: "users", run, cache: { store, codec: json } })
      const jobs = createQueue({ name: "jobs", codec: json, store: redisQueueStore(client, { prefix }) })
      onTestFinished(() => Promise.all([users.close().then(store.close), jobs.close()]))
      return { db, jobs, users }
    }
    const pair = (...ages) => {
      const [prefix] = [freshPrefix(), consoleLines()]
      return Promise.all(ages.map((age) => processOf(age, prefix)))
    }

    describe.each([
      ["old", "new"],
      ["new", "old"]
    ])("the %s code and the %s", (...ages) => {
      it("share entries and changes", async () => {
        const [a, b] = await pair(...ages)
        await a.users.loadMany(range(100))
        expect([await b.users.loadMany(range(100)), b.db.calls]).toEqual([Array(100).fill("v1"), 0])
        b.db.value = "v2"
        await Promise.all([a.users.prime(1, "primed"), a.users.invalidate(2)])
        await eventually(async () => expect(await b.users.loadMany([0, 1, 2])).toEqual(["v1", "primed", "v2"]))
        await a.users.invalidateAll()
        await eventually(async () => expect(await b.users.loadMany(range(100))).toEqual(Array(100).fill("v2")))
      })

      it("let the invalidation of one beat the fetch of the other", async () => {
        const [a, b] = await pair(...ages)
        const held = (a.db.held = gate())
        const older = a.users.load(1)
        await eventually(() => expect(a.db.calls).toBe(1))
        await b.users.invalidate(1)
        held.open()
        b.db.value = "v2"
        expect([await older, await b.users.load(1)]).toEqual(["v1", "v2"])
      })

      it("take over each other's items, leases and dead letters", async () => {
        const [a, b] = await pair(...ages)
        const items = ["dead", "lapsed", "é".repeat(100_000)]
        const ids = await a.jobs.offerAll(items)
        await (await a.jobs.take({ maxSize: 1, maxAttempts: 1 })).fail("no")
        await a.jobs.take({ maxSize: 1, lease: 1 })
        expect(await b.jobs.deadLetters()).toMatchObject([{ id: ids[0], payload: '"dead"', message: "no" }])
        await b.jobs.redrive()
        const seen = new Map()
        b.jobs.consume({
          run: (batch, { deliveries }) => batch.forEach((item, at) => seen.set(deliveries[at].id, item))
        })
        await reaches(a.jobs, {})
        expect(ids.map((id) => seen.get(id))).toEqual(items)
      })
    })

    it("both offer and both consume, and each item is delivered once", async () => {
      const [old, now] = await pair("old", "new")
      const seen = [[], []]
      old.jobs.consume({ run: (items) => seen[0].push(...items), maxSize: 7 })
      // Each of these claims reads an item too many, and puts it back.
      now.jobs.consume({ run: (items) => seen[1].push(...items), maxBytes: 20 })
      for (const from of range(20)) await [old, now][from % 2].jobs.offerAll(range(50, from * 50))
      await reaches(now.jobs, {})
      expect(seen.flat().sort((x, y) => x - y)).toEqual(range(1000))
      expect(seen.map(({ length }) => length > 0)).toEqual([true, true])
    })
  })
})

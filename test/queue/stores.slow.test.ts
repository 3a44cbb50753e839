// The contract of a queue store, over every store. Stores keep their own time, so a lease is either brief or endless.
import { Effect, Exit, ManagedRuntime, Scope } from "effect"
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { DurableQueue } from "effect-batchloader"
import { layerQueueStore, redisQueueStore } from "effect-batchloader/redis"
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from "vitest"
import { eventually, freshPrefix, HOSTILE, ioCluster, startCluster } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { hasRedis, startRedis } from "../support/redis-server.mjs"
import { CLIENTS } from "./support.ts"

const LONG = 3_600_000
const NONE = { fresh: 0, returned: 0, suspects: 0, delayed: 0, leased: 0, dead: 0 }
const run = Effect.runPromise

const promised = (stored) => {
  const claim = (token, request = {}) =>
    run(stored.claim({ token, lease: LONG, minSize: 1, maxSize: Infinity, alone: false, ...request }))
  return {
    stored,
    claim,
    add: (payloads, capacity = Infinity) => run(stored.add([...payloads], capacity)),
    payloads: async (token, request?) => (await claim(token, request)).items.map(({ payload }) => payload).join(""),
    settle: (token, settlement = {}) => run(stored.settle(token, { done: [], again: [], dead: [], ...settlement })),
    renew: (token, lease) => run(stored.renew(token, lease)),
    counts: () => run(stored.counts),
    dead: (offset = 0, limit = Infinity) => run(stored.deadLetters(offset, limit)),
    expectCounts: async (counts) => expect(await run(stored.counts)).toMatchObject({ ...NONE, ...counts }),
    lapses: () => eventually(async () => expect((await run(stored.counts)).nextIn).toBe(0))
  }
}

const again = (id, terms = {}) => ({ id, attempts: 1, limit: Infinity, delay: 0, ...terms })
const death = (id) => ({ id, attempts: 3, reason: "Failed", message: 'a "bad"\nitem 😀' })

const contract = (makeStore) => {
  let store, queue
  beforeEach(async () => {
    store = await makeStore()
    queue = promised(store.queue("jobs"))
  })

  it("is empty at first, and knows no lease or dead letter", async () => {
    expect(await queue.counts()).toEqual({ ...NONE, nextIn: Infinity })
    expect(await queue.claim("a")).toEqual({ items: [], lapsed: false })
    expect([await queue.renew("a", LONG), await queue.settle("a"), await queue.dead()]).toEqual([false, false, []])
    const ids = ["1", "1-0", "", "\ud800", "-"]
    expect([await run(queue.stored.redrive(ids)), await run(queue.stored.discard(ids))]).toEqual([0, 0])
  })

  it("leases items first in, first out, each to one claim", async () => {
    const { ids } = await queue.add("abc")
    await queue.add("de")
    expect((await queue.claim("a", { maxSize: 2 })).items).toMatchObject([
      { id: ids[0], payload: "a", attempts: 0, limit: Infinity },
      { id: ids[1], payload: "b", attempts: 0, limit: Infinity }
    ])
    await queue.expectCounts({ fresh: 3, leased: 2 })
    expect([await queue.payloads("b"), await queue.payloads("c")]).toEqual(["cde", ""])
  })

  it("leases nothing below minSize", async () => {
    await queue.add("ab")
    expect([await queue.payloads("a", { minSize: 3 }), await queue.renew("a", LONG)]).toEqual(["", false])
    expect(await queue.payloads("b", { minSize: 2 })).toBe("ab")
  })

  it("keeps any text as it is", async () => {
    const payloads = [...HOSTILE.filter((text) => text.isWellFormed()), "\x7f/\u2028", "null", "x".repeat(2_000_000)]
    await queue.add(payloads)
    expect((await queue.claim("a")).items.map(({ payload }) => payload)).toEqual(payloads)
  })

  it("never gives an id twice, even after it was emptied", async () => {
    const seen = new Set()
    for (const round of range(30)) {
      const { ids } = await queue.add("ab")
      await queue.claim(`t${round}`)
      await queue.settle(`t${round}`, { done: ids })
      for (const id of ids) seen.add(id)
    }
    expect(seen.size).toBe(60)
  })

  it("adds all or none within the capacity, which counts all but the dead", async () => {
    const { ids, room } = await queue.add("abc", 4)
    expect([room, await queue.add("de", 4), await queue.add("", 2)]).toEqual([
      1,
      { ids: [], room: 1 },
      { ids: [], room: 0 }
    ])
    await queue.claim("a")
    expect((await queue.add("", 4)).room).toBe(1)
    await queue.settle("a", { done: [ids[0]], dead: [death(ids[1])], again: [again(ids[2], { delay: LONG })] })
    expect(await queue.add("def", 4)).toMatchObject({ ids: { length: 3 }, room: 0 })
  })

  it("settles once, and returns unnamed items to the front in order", async () => {
    const { ids } = await queue.add("abcdefghijklm")
    await queue.claim("a", { maxSize: 12 })
    expect([await queue.settle("a", { done: [ids[1]] }), await queue.settle("a", { done: ids })]).toEqual([true, false])
    await queue.expectCounts({ fresh: 1, returned: 11 })
    expect([await queue.payloads("b", { minSize: 100 }), await queue.payloads("c")]).toEqual(["acdefghijkl", "m"])
  })

  it("keeps an item's attempts and limit when it is released", async () => {
    const { ids } = await queue.add("a")
    await queue.claim("a")
    await queue.settle("a", { again: [again(ids[0], { attempts: 4, limit: 7 })] })
    await queue.claim("b")
    await queue.settle("b")
    expect((await queue.claim("c")).items).toMatchObject([{ id: ids[0], attempts: 4, limit: 7 }])
  })

  it("holds an item back for its delay, and says when the next is due", async () => {
    const { ids } = await queue.add("ab")
    await queue.claim("a")
    await queue.settle("a", { again: [again(ids[0], { delay: LONG }), again(ids[1], { delay: 0.5 })] })
    await eventually(() => queue.expectCounts({ returned: 1, delayed: 1 }))
    expect(await queue.payloads("b", { lease: 2 * LONG })).toBe("b")
    const { nextIn } = await queue.counts()
    expect([nextIn > LONG / 2, nextIn <= LONG]).toEqual([true, true])
  })

  it("keeps each item within its limit, and gives a suspect only to a consumer that is alone", async () => {
    const { ids } = await queue.add("abcdef")
    await queue.claim("first")
    const limits = [1, 1, Infinity, Infinity, 2, 2]
    await queue.settle("first", { again: ids.map((id, index) => again(id, { limit: limits[index] })) })
    await queue.expectCounts({ suspects: 2, returned: 4 })
    const batches = []
    for (const alone of [false, true, false, false, true])
      batches.push(await queue.payloads(`t${batches.length}`, { alone }))
    expect(batches).toEqual(["cd", "a", "ef", "", "b"])
  })

  it("stops a claim before maxBytes, counted in UTF-8, and gives a larger item alone", async () => {
    await queue.add(["aa", "éé", "b", "😀😀", ...range(40).map(() => "c"), "d".repeat(70_000), "e"])
    const claims = []
    for (const maxBytes of [6, 6, 6, 39, 50, 50, 50]) claims.push(await queue.claim(`t${claims.length}`, { maxBytes }))
    expect(claims.map(({ items }) => items.map(({ payload }) => payload).join(""))).toEqual([
      ...["aaéé", "b", "😀😀", "c".repeat(39), "c"],
      ...["d".repeat(70_000), "e"]
    ])
    expect(claims.map(({ full }) => full === true)).toEqual([true, true, true, true, true, true, false])
  })

  it("keeps the items that did not fit fresh, and in order", async () => {
    await queue.add(["a", "b", "large", "c", "d"])
    expect(await queue.payloads("a", { maxBytes: 6 })).toBe("ab")
    await queue.expectCounts({ fresh: 3, leased: 2 })
    expect(await queue.payloads("b")).toBe("largecd")
  })

  it("bounds returned items and dead letters in bytes too", async () => {
    const { ids } = await queue.add(["aaa", "bbb", "ccc"])
    await queue.claim("all")
    await queue.settle("all")
    expect(await queue.payloads("a", { maxBytes: 8 })).toBe("aaabbb")
    await queue.expectCounts({ returned: 1, leased: 2 })
    await queue.settle("a", { dead: ids.slice(0, 2).map(death) })
    const page = async (...terms) => (await run(queue.stored.deadLetters(...terms))).map(({ payload }) => payload)
    expect([await page(0, 9, 6), await page(0, 9, 5), await page(1, 9, 1)]).toEqual([["aaa", "bbb"], ["aaa"], ["bbb"]])
  })

  it("takes over all of a lease that has run out, whatever maxBytes", async () => {
    const { ids } = await queue.add(["aaa", "bbb", "ccc"])
    await queue.claim("old", { lease: 1 })
    await queue.lapses()
    expect((await queue.claim("new", { maxBytes: 4 })).items.map(({ id }) => id)).toEqual(ids)
    await queue.settle("new")
    expect(await queue.payloads("next")).toBe("aaabbbccc")
  })

  it("gives a lease that has run out to the next claim, whole, and fences its old holder", async () => {
    const { ids } = await queue.add("abcd")
    await queue.claim("old", { lease: 1, maxSize: 3 })
    await queue.lapses()
    const { items, lapsed } = await queue.claim("new", { maxSize: 1 })
    expect([items.map(({ id }) => id), lapsed]).toEqual([ids.slice(0, 3), true])
    expect([await queue.renew("old", LONG), await queue.settle("old", { done: ids })]).toEqual([false, false])
    await queue.expectCounts({ fresh: 1, leased: 3 })
  })

  it("renews a lease that has run out, if nobody has taken it", async () => {
    await queue.add("a")
    await queue.claim("a", { lease: 1 })
    await queue.lapses()
    expect([await queue.renew("a", LONG), await queue.payloads("b")]).toEqual([true, ""])
  })

  it("lists, redrives and discards dead letters", async () => {
    const { ids } = await queue.add("abcdefghijkl")
    await queue.claim("a")
    const before = Date.now()
    await queue.settle("a", { dead: ids.slice(0, 11).map(death), again: [again(ids[11], { delay: LONG })] })
    expect((await queue.dead()).map(({ payload }) => payload).join("")).toBe("abcdefghijk")
    const [letter, ...others] = await queue.dead(1, 1)
    expect([letter, others]).toEqual([{ ...death(ids[1]), payload: "b", diedAt: expect.any(Number) }, []])
    expect([letter.diedAt >= before, letter.diedAt <= Date.now()]).toEqual([true, true])
    expect(await run(queue.stored.redrive([ids[1], ids[1], ids[11], `0${ids[2]}`]))).toBe(1)
    expect(await run(queue.stored.discard([ids[0], ids[1], ids[11]]))).toBe(1)
    await queue.expectCounts({ returned: 1, delayed: 1, dead: 9 })
    expect((await queue.claim("b")).items).toMatchObject([{ id: ids[1], payload: "b", attempts: 0, limit: Infinity }])
  })

  it("takes 10,000 items in one call", async () => {
    const { ids } = await queue.add(range(10_000).map(String))
    await queue.claim("a")
    await queue.settle("a")
    expect((await queue.claim("b")).items.map(({ id }) => id)).toEqual(ids)
    await queue.settle("b", { done: ids })
    expect(await queue.counts()).toEqual({ ...NONE, nextIn: Infinity })
  })

  it("keeps queues of different names apart, whatever is in the names", async () => {
    const names = [...HOSTILE, "a}:items", "a}:dead", "q1:a", "STREAMS"]
    for (const [index, name] of names.entries()) await promised(store.queue(name)).add([String(index)])
    const found = await Promise.all(names.map((name) => promised(store.queue(name)).payloads("a")))
    expect(found).toEqual(names.map((_, index) => String(index)))
  })

  it("tells a watcher of what is added, returned or redriven, before or during its wait", async () => {
    const scope = Scope.makeUnsafe()
    onTestFinished(() => run(Scope.close(scope, Exit.void)))
    const change = await run(Scope.provide(queue.stored.watch, scope))
    // A wait may end early, and on Redis does after five seconds. This is well within that.
    const told = () => run(Effect.timeout(change, "4 seconds"))
    const [, { ids }] = await Promise.all([told(), queue.add("a")])
    await queue.claim("a")
    await queue.settle("a")
    await told()
    await queue.claim("b")
    await queue.settle("b", { dead: ids.map(death) })
    expect((await run(Effect.timeoutOption(change, 50)))._tag).toBe("None")
    await run(queue.stored.redrive(ids))
    await told()
  })
}

describe("the memory store", () => contract(DurableQueue.memory))

describe.runIf(hasRedis())("the Redis store", () => {
  let server
  beforeAll(async () => void (server = await startRedis()))
  afterAll(() => server.stop())
  const storeOn = (client) => redisQueueStore(client, { prefix: freshPrefix() })

  describe.each(CLIENTS)("through %s", (_, connect) => contract(async () => storeOn(await connect(server))))

  describe.each(CLIENTS)("through %s, with a keyPrefix and the older protocol", (_, connect) =>
    contract(async () => storeOn(await connect(server, { keyPrefix: "app:", RESP: 2, protocol: 2 })))
  )

  describe("through Effect's NodeRedis", () =>
    contract(() => {
      const runtime = ManagedRuntime.make(NodeRedis.layer({ url: server.url }))
      onTestFinished(() => runtime.dispose())
      return runtime.runPromise(Effect.provide(DurableQueue.QueueStore, layerQueueStore({ prefix: freshPrefix() })))
    }))

  describe("on a three-node cluster", () => {
    let cluster
    beforeAll(async () => void (cluster = await startCluster()))
    afterAll(() => cluster.stop())
    contract(async () => storeOn(await ioCluster(cluster)))
  })
})

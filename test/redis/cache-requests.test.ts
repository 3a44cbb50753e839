// Answers as they come and a request's memo, over a real Redis.
import { Effect, Schema } from "effect"
import { Batcher, Cache, Loader } from "effect-batchloader"
import { memoize } from "effect-batchloader/promise"
import { describe, expect, it } from "vitest"
import { gate, outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { eventually, freshPrefix, ioRedis, member, withEmptyRedis } from "./cache-support.ts"

describe.skipIf(!hasRedis())("in Redis", () => {
  let server
  withEmptyRedis((started) => ({ server } = started))

  /** One process whose slots wait for gates, and another that shares its Redis. */
  const twoProcesses = () => {
    const prefix = freshPrefix()
    const gates = new Map()
    const run = async (keys) => keys.map((key) => gates.set(key, gate()).get(key).opened)
    const slotOf = (key) => eventually(() => (expect(gates.has(key)).toBe(true), gates.get(key)))
    return {
      slotOf,
      first: member(ioRedis(server), { prefix }, {}, { run }),
      other: member(ioRedis(server), { prefix })
    }
  }

  it("a promise in a slot is stored as its value, while its batch still runs, and a rejection is not", async () => {
    const { first, other, slotOf } = twoProcesses()
    const [a, b, c] = ["a", "b", "c"].map((key) => outcome(first.load(key)))
    ;(await slotOf("a")).open({ name: "A" })
    ;(await slotOf("b")).fail("down")
    expect([await a, await b]).toEqual([{ name: "A" }, { error: "down" }])
    expect([await other.loadMany(["a", "b"]), other.db.calls]).toEqual([[{ name: "A" }, "v1"], [["b"]]])
    expect(first.stats().running).toBe(1)
    ;(await slotOf("c")).open("C")
    expect([await c, await other.load("c")]).toEqual(["C", "C"])
  })

  it("a slot that another process has invalidated is not stored", async () => {
    const { first, other, slotOf } = twoProcesses()
    const answers = first.loadMany(["a", "b"])
    const [a, b] = await Promise.all(["a", "b"].map(slotOf))
    await other.invalidate("a")
    a.open("old")
    b.open("B")
    expect(await answers).toEqual(["old", "B"])
    await first.flush()
    expect(await other.loadMany(["a", "b"])).toEqual(["v1", "B"])
  })

  it("Batcher.later is stored as its value", async () => {
    const { first, other } = twoProcesses()
    const program = Effect.gen(function* () {
      const users = yield* Loader.make({
        name: "users",
        run: (keys: Array<string>) =>
          Effect.succeed(keys.map((key) => Batcher.later(Effect.delay(Effect.succeed(`${key}!`), 1)))),
        cache: { schema: Schema.String }
      })
      return yield* Effect.tap(users.loadMany(["a", "b"]), users.flush)
    })
    const loaded = await program.pipe(Effect.scoped, Effect.provideService(Cache.Cache, first.store), Effect.runPromise)
    expect([loaded, await other.loadMany(["a", "b"]), other.db.calls]).toEqual([["a!", "b!"], ["a!", "b!"], []])
  })

  it("a memo follows the changes of its own process, and outlasts those of another", async () => {
    const prefix = freshPrefix()
    const [here, there] = [member(ioRedis(server), { prefix }), member(ioRedis(server), { prefix })]
    const users = memoize(here)
    expect(await users.loadMany(["a", "b"])).toEqual(["v1", "v1"])
    await there.prime("a", "theirs")
    await here.prime("b", "ours")
    expect(await users.loadMany(["a", "b"])).toEqual(["v1", "ours"])
    expect(await memoize(here).load("a")).toBe("theirs")
  })
})

// Every release must open this sample. A new format gets a new sample; none is ever edited or removed.
import { describe, expect, it } from "vitest"
import { amounts, inRedis } from "../limiting/store-support.ts"
import { eventually, ioRedis, withEmptyRedis } from "../redis/cache-support.ts"
import { hasRedis } from "../support/redis-server.mjs"
import sample from "./limits-redis-l1.json" with { type: "json" }

const LIMITS = { concurrency: 3, rates: [{ unit: "weight", limit: 100, per: 1000 }] }
const weighing = (weight) => [amounts(1, 1, weight), amounts(1, 1, weight)]

describe.runIf(hasRedis())("the Redis limit store", () => {
  let admin, server
  withEmptyRedis((started) => ({ admin, server } = started))

  const stored = async () => {
    const text = await admin.eval("return cjson.encode(cmsgpack.unpack(redis.call('GET', KEYS[1])))", 1, sample.key)
    return JSON.parse(text.replaceAll(/(?<=wake:)\w+/g, "0"))
  }

  const open = (now) => {
    const { clock, member } = inRedis(ioRedis(server), {}, { now })
    const names = Object.keys(sample.ledger.members)
    return { clock, ...Object.fromEntries(names.map((id) => [id, member(id, LIMITS, "api: eu")])) }
  }

  it("opens format l1, and wakes its members as they expect", async () => {
    await admin.set(sample.key, Buffer.from(sample.bytes, "base64"))
    expect(await stored()).toEqual(sample.ledger)
    const messages = []
    await ioRedis(server)
      .on("message", (_channel, message) => messages.push(message))
      .subscribe(sample.ledger.members.waiting.channel)
    const { called, clock, running, waiting } = open(sample.now)
    await running.report({ sequence: 4 })
    await eventually(() => expect(messages).toEqual(["500 waiting"]))
    expect((await called.ask(...weighing(10))).grant).toEqual(amounts(1, 1, 10))
    clock.now += 500
    expect((await waiting.ask(amounts(5, 5, 100), amounts(1, 1, 50))).grant).toEqual(amounts(1, 5, 70))
  })

  it("writes format l1, on which processes of other releases rely", async () => {
    const { called, clock, granted, running, waiting } = open(sample.now - 500)
    await running.ask(...weighing(40.5))
    await running.report({ running: 2, spent: { ...amounts(1, 1, 40.5), ago: 0 }, pause: 100 })
    clock.now = sample.now
    await granted.ask(...weighing(20))
    await called.ask(...weighing(10))
    await waiting.ask(...weighing(50))
    await running.report({ running: 1 })
    expect(await stored()).toEqual(sample.ledger)
  })
})

import { describe, expect, it } from "vitest"
import { seeded } from "../model/random.ts"
import { ioRedis, nodeRedis, withEmptyRedis } from "../redis/cache-support.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { limitStoreContract } from "./store-contract.ts"
import { amounts, EPOCH, inMemory, inRedis } from "./store-support.ts"

describe.runIf(hasRedis())("the limit store on Redis", () => {
  let admin, server
  withEmptyRedis((started) => ({ admin, server } = started))

  describe("with ioredis", () => limitStoreContract(() => inRedis(ioRedis(server, { keyPrefix: "app:" }))))
  describe("with node-redis", () => limitStoreContract(async () => inRedis(await nodeRedis(server))))

  it.each([1, 2, 3])(
    "answers random reports as the memory store does, and no period overflows (seed %i)",
    async (seed) => {
      const { below, chance, maybe, pick } = seeded(seed)
      const clock = { now: EPOCH }
      const rates = [
        { unit: "calls", limit: 12, per: 1000 },
        { unit: "weight", limit: 90, per: 2500 }
      ]
      const stores = [inMemory(clock), inRedis(ioRedis(server), {}, clock)]
      const members = ["a", "b", "c", "d"].map((id) => ({
        twins: stores.map((store) => store.member(id, { concurrency: 6, rates })),
        running: 0,
        spent: undefined
      }))
      const starts = []
      for (let step = 0; step < 400; step++) {
        clock.now += pick(0, 0, 3, 40, 300)
        const member = pick(...members)
        const { spent } = member
        const least = amounts(1, 1, pick(0, 2, 20))
        member.running = below(member.running + 1)
        const report = {
          running: member.running,
          spent: spent && { ...spent, ago: clock.now - spent.at },
          pause: maybe(0.02, 500),
          want: maybe(0.8, {
            least,
            most: amounts(pick(1, 4), 9, least.weight * pick(1, 3)),
            useWithin: 50,
            askWithin: 900
          })
        }
        const [expected, reply] = await Promise.all(member.twins.map((twin) => twin.report(report)))
        expect(reply, `step ${step}`).toEqual(expected)
        member.spent = reply.grant && chance(0.9) ? { ...pick(reply.grant, least), at: clock.now } : undefined
        if (member.spent === undefined) continue
        member.running += member.spent.calls
        starts.push(member.spent)
        expect(members.reduce((sum, { running }) => sum + running, 0)).toBeLessThanOrEqual(6)
        for (const { limit, per, unit } of rates) {
          const used = starts.filter(({ at }) => at > clock.now - per).reduce((sum, start) => sum + start[unit], 0)
          expect(used).toBeLessThanOrEqual(limit)
        }
      }
      expect(starts.length).toBeGreaterThan(40)
    }
  )

  it("lengthens a period by the headroom, 2% by default", async () => {
    const a = inRedis(ioRedis(server), { headroom: undefined }).member("a", {
      rates: [{ unit: "calls", limit: 1, per: 1000 }]
    })
    await a.use()
    expect(await a.ask()).toMatchObject({ askIn: 1020 })
  })

  it("keeps one small key that expires, however many starts a period has", async () => {
    const { clock, member } = inRedis(ioRedis(server))
    const a = member("a", { rates: [{ unit: "calls", limit: 1e6, per: 1000 }] })
    for (let start = 0; start < 400; start++, clock.now += 3) await a.report({ spent: { ...amounts(1), ago: 0 } })
    expect(await admin.keys("*")).toEqual(["batchloader:{l1:api}"])
    expect(await admin.strlen("batchloader:{l1:api}")).toBeLessThan(1300)
    expect(await admin.pttl("batchloader:{l1:api}")).toSatisfy((left) => left > 0 && left <= 61_000)
  })

  it("leaves nothing behind for a limiter with no rate", async () => {
    await inRedis(ioRedis(server)).member("a", { concurrency: 1 }).use()
    expect(await admin.keys("*")).toEqual([])
  })
})

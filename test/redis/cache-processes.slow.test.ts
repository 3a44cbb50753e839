// What the cache promises across processes, shown with real ones.
import { fork } from "node:child_process"
import { once } from "node:events"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import { range } from "../support/effect.ts"
import { hasRedis, startRedis } from "../support/redis-server.mjs"
import { eventually, freshPrefix, ioRedis, PATIENT, RICH_VALUES } from "./cache-support.ts"

describe.runIf(hasRedis())("processes that share a Redis cache", () => {
  let server, a, b, c
  const children = []
  /** The fetches that the processes have begun. Each waits for `answer`, unless `source` is set. */
  let fetches, source

  const start = async (clientName) => {
    const options = { execArgv: ["--import", "tsx"], serialization: "advanced" }
    const child = fork(new URL("./cache-process.ts", import.meta.url), [server.url, clientName], options)
    children.push(child)
    const calls = []
    child.on("message", ({ answer, call, fetch, keys }) => {
      if (fetch === undefined) return calls[call](answer)
      const answerWith = (valueOf) => child.send({ fetch, values: keys.map(valueOf) })
      fetches.push({ keys, answer: (value) => answerWith(() => value) })
      if (source !== undefined) answerWith(source)
    })
    await new Promise((resolve) => calls.push(resolve))
    const ask = (method, ...args) =>
      new Promise((resolve) => child.send({ call: calls.push(resolve) - 1, method, args }))
    return { child, ask }
  }

  const open = (options, members = [a, b, c]) => {
    const prefix = freshPrefix()
    fetches = []
    source = undefined
    return Promise.all(members.map(({ ask }) => ask("open", { prefix, timeout: PATIENT, ...options })))
  }
  const fetched = (count) => eventually(() => expect(fetches).toHaveLength(count))

  beforeAll(async () => {
    server = await startRedis()
    ;[a, b, c] = await Promise.all(["ioredis", "node-redis", "ioredis"].map(start))
  })
  afterAll(() => {
    for (const child of children) child.kill("SIGKILL")
    return server.stop()
  })

  it("read each other's Dates, bigints, null, 0, false and empty strings", async () => {
    await open({})
    source = (key) => RICH_VALUES[key]
    await a.ask("loadMany", range(5))
    expect([await b.ask("loadMany", range(5)), fetches.length]).toEqual([RICH_VALUES, 1])
  })

  describe.each([{}, { local: true, singleFlight: true }])("with %j", (options) => {
    it.each([
      [["invalidate", "k"], "v2"],
      [["invalidateAll"], "v2"],
      [["prime", "k", "primed"], "primed"]
    ])("never store a read that began before another's %j", async (change, expected) => {
      await open(options)
      const older = a.ask("load", "k")
      await fetched(1)
      source = () => "v2"
      await b.ask(...change)
      fetches[0].answer("v1")
      expect(await older).toBe("v1")
      for (const { ask } of [c, b, a]) expect(await ask("load", "k")).toBe(expected)
    })
  })

  it("tell each other's local tiers of a change", async () => {
    await open({ local: { ttl: "1 hour" } })
    source = () => "v1"
    await eventually(async () => expect([await b.ask("load", "k"), await b.ask("hasCopy", "k")]).toEqual(["v1", true]))
    await a.ask("prime", "k", "v2")
    await eventually(async () => expect(await b.ask("load", "k")).toBe("v2"))
  })

  it("make one fetch between them in single flight", async () => {
    await open({ singleFlight: { wait: PATIENT } })
    const admin = ioRedis(server)
    await admin.config("RESETSTAT")
    const loads = Promise.all([a, b, c].map(({ ask }) => ask("loadMany", range(100))))
    await fetched(1)
    // By then the other two have looked several times.
    const scripts = async () => Number(/cmdstat_eval:calls=(\d+)/.exec(await admin.info("commandstats"))[1])
    await eventually(async () => expect(await scripts()).toBeGreaterThan(20))
    fetches[0].answer("v1")
    expect([(await loads).flat(), fetches.length]).toEqual([Array(300).fill("v1"), 1])
  })

  it("take over from a holder that is killed", async () => {
    await open({ singleFlight: { wait: "1 second" } })
    void c.ask("load", "k")
    await fetched(1)
    c.child.kill("SIGKILL")
    source = () => "v2"
    expect(await Promise.all([a.ask("load", "k"), b.ask("load", "k")])).toEqual(["v2", "v2"])
    expect(fetches).toHaveLength(2)
  })

  it("exit by themselves once the store and the client are closed", async () => {
    await open({ local: true }, [a, b])
    source = () => "v1"
    for (const { ask, child } of [a, b]) {
      await eventually(async () => expect([await ask("load", "k"), await ask("hasCopy", "k")]).toEqual(["v1", true]))
      const [[code]] = await Promise.all([once(child, "exit"), ask("end")])
      expect(code).toBe(0)
    }
  })
})

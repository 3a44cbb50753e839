// Guarantee 10, for requests that share a loader.
import { Chunk, Data, Exit, HashMap, HashSet, Option, Redacted, Result } from "effect"
import { describe, expect, it } from "vitest"
import { outcome } from "../support/promise.ts"
import { asRequest, currentRequest, FACES, loadersOf, virtualTime } from "../support/requests.ts"
import { sleep } from "../support/virtualTime.ts"

const slowMap = () => {
  const map = new Map()
  const slowly =
    (method) =>
    (...args) =>
      sleep(1).then(() => map[method](...args))
  return { get: slowly("get"), set: slowly("set"), delete: slowly("delete"), clear: slowly("clear") }
}

const cached = (store) => ({ name: "users", cache: { store } })

const SETUPS = [
  ["no cache", () => ({})],
  ["a memory cache", () => cached(undefined)],
  ["a Map", () => cached(new Map())],
  ["a store that takes time", () => cached(slowMap())],
  ["a wait for room", () => ({ capacity: 1, concurrency: 1 })],
  ["a store and a wait for room", () => ({ ...cached(slowMap()), capacity: 1, concurrency: 1 })]
]

class Credentials extends Data.Class<{ token: unknown }> {}

const WRAPPERS = Object.entries({
  "an Option": Option.some,
  "a Chunk": Chunk.of,
  "a Result": Result.succeed,
  "a failed Result": Result.fail,
  "an Exit": Exit.succeed,
  "a HashMap": (secret) => HashMap.make(["token", secret]),
  "a HashSet": (secret) => HashSet.make(secret),
  "a Data class": (token) => new Credentials({ token }),
  "an Option in a Chunk": (secret) => Chunk.of(Option.some({ secret }))
})

describe.each(FACES)("%s", (_, face) => {
  describe.each(loadersOf(face))("%s", (_kind, make) => {
    it.each(SETUPS)(
      "with %s gives each tenant its own value, when partition reads the context",
      async (_with, setup) => {
        const time = virtualTime()
        const loader = make({ ...setup(), partition: currentRequest }, (key) => `${currentRequest()}${key}`)
        const loadEach = (names) => Promise.all(names.map((name) => asRequest(name, () => loader.load(1))))
        expect(await time.finish(loadEach(["a", "b", "c"]))).toEqual(["a1", "b1", "c1"])
        await time.advance(10)
        expect(await time.finish(loadEach(["c", "b", "a"]))).toEqual(["c1", "b1", "a1"])
      }
    )

    it.each(SETUPS)("with %s asks key, partition and weight.of once, on the caller's stack", async (_with, setup) => {
      const time = virtualTime()
      const asked: Array<string> = []
      // `key` is also asked about each row's id, which is no call's key.
      const ask = (option, answer) => (key) => {
        if (!key.isOfRow || option !== "key") asked.push(`${option} ${key.name} in ${currentRequest()}`)
        return answer(key)
      }
      const loader = make(
        {
          ...setup(),
          key: ask("key", ({ name }) => name),
          partition: ask("partition", () => 0),
          weight: { of: ask("weight", () => 1), max: 10 }
        },
        ({ name }) => name
      )
      const names = ["a", "b", "c"]
      const expected = names.flatMap((name) => ["key", "partition", "weight"].map((one) => `${one} ${name} in ${name}`))
      const answers = Promise.all([
        asRequest("a", () => loader.load({ name: "a" })),
        asRequest("b", () => loader.load({ name: "b" })),
        asRequest("c", () => loader.loadMany([{ name: "c" }]))
      ])
      expect(asked.toSorted()).toEqual(expected.toSorted())
      expect([await time.finish(answers), asked.toSorted()]).toEqual([["a", "b", ["c"]], expected.toSorted()])
    })
  })

  it("each call of an each-loader runs in the context of its key's caller", async () => {
    const [time, names] = [virtualTime(), ["a", "b", "c"]]
    const loader = face.createEachLoader({ run: currentRequest })
    expect(await time.finish(Promise.all(names.map((name) => asRequest(name, () => loader.load(name)))))).toEqual(names)
  })

  it.each(SETUPS.slice(1, 4))(
    "with %s, a tenant's prime and invalidation touch its own entry",
    async (_with, setup) => {
      const time = virtualTime()
      let version = 0
      const loader = face.createEachLoader({ ...setup(), partition: currentRequest, run: () => `loaded ${++version}` })
      const as = (name, call) => time.finish(asRequest(name, call))
      await time.finish(Promise.all(["a", "b"].map((name) => asRequest(name, () => loader.prime(1, `primed ${name}`)))))
      await as("a", () => loader.invalidate(1))
      expect([await as("a", () => loader.load(1)), await as("b", () => loader.load(1))]).toEqual([
        "loaded 1",
        "primed b"
      ])
    }
  )

  it("a stale value is refreshed in the context of the tenant that found it", async () => {
    const [time, names] = [virtualTime(), ["a", "b"]]
    const loader = face.createEachLoader({
      name: "users",
      cache: { store: slowMap(), ttl: 100, staleFor: 1000 },
      partition: currentRequest,
      run: () => `${currentRequest()} ${time.now < 100 ? "old" : "new"}`
    })
    const loadBoth = () => time.finish(Promise.all(names.map((name) => asRequest(name, () => loader.load(1)))))
    await loadBoth()
    await time.advance(200)
    expect(await loadBoth()).toEqual(["a old", "b old"])
    await time.advance(20)
    expect(await loadBoth()).toEqual(["a new", "b new"])
  })

  it.each(WRAPPERS)("a Redacted in %s is refused as a key and as a partition", async (_in, wrap) => {
    const key = { token: wrap(Redacted.make("secret")) }
    const calls = [
      face.createLoader({ run: (keys) => keys }).load(key),
      face.createDedupe({ run: () => 1 }).call(key),
      face.createBatcher({ run: (items) => items, partition: () => key }).submit(1)
    ]
    const errors = (await Promise.all(calls.map(outcome))).map(({ error }) => error)
    expect(errors.map((error) => error?._tag)).toEqual(["InvalidKey", "InvalidKey", "InvalidKey"])
    expect(errors.filter(({ message }) => message.includes("secret"))).toEqual([])
  })

  it.each(WRAPPERS)("plain values in %s still compare by value", async (_in, wrap) => {
    let runs = 0
    const dedupe = face.createDedupe({ run: () => Promise.resolve(++runs) })
    expect(await Promise.all(["x", "y", "x"].map((text) => dedupe.call({ token: wrap(text) })))).toEqual([1, 2, 1])
  })
})

import Original from "dataloader"
import DataLoader from "effect-batchloader/dataloader"
import { describe, expect, it, vi } from "vitest"
import { gate, outcome, settle } from "../support/promise.ts"

const echo = async (keys) => keys

/** A batch function that records its calls and waits for `open()`. */
const held = () => {
  const { open, opened } = gate()
  const calls = []
  return { calls, open, batch: (keys) => (calls.push([...keys]), opened.then(() => keys)) }
}

describe.each([
  ["dataloader", Original],
  ["the drop-in", DataLoader]
])("%s", (_, Loader) => {
  it("compares keys by identity, and sends duplicates when the cache is off", async () => {
    const { batch, calls, open } = held()
    const key = { id: 1 }
    open()
    await new Loader(batch).loadMany([key, key, { id: 1 }])
    await new Loader(batch, { cache: false }).loadMany([1, 1])
    expect(calls).toEqual([
      [key, key],
      [1, 1]
    ])
  })

  it("makes a cache hit wait for the current batch", async () => {
    const { batch, open } = held()
    const loader = new Loader(batch).prime(1, "primed")
    const seen = []
    const loads = [1, 2].map((key) => loader.load(key).then((value) => seen.push(value)))
    await settle()
    expect(seen).toEqual([])
    open()
    await Promise.all(loads)
    expect(new Set(seen)).toEqual(new Set(["primed", 2]))
  })

  it("holds a full batch until its schedule calls back, and then sends it at once", async () => {
    const { batch, calls } = held()
    const sends = []
    void new Loader(batch, { maxBatchSize: 2, batchScheduleFn: (send) => sends.push(send) }).loadMany([1, 2, 3])
    await settle()
    expect([calls, sends.length]).toEqual([[], 2])
    sends[1]()
    sends[0]()
    expect(calls).toEqual([[3], [1, 2]])
  })

  it("has no limit of size, capacity or time by default", async () => {
    const timers = vi.spyOn(globalThis, "setTimeout")
    const { batch, calls, open } = held()
    const all = new Loader(batch).loadMany(Array.from({ length: 100_001 }, (_, key) => key))
    await settle()
    expect([calls.map((keys) => keys.length), timers.mock.calls]).toEqual([[100_001], []])
    timers.mockRestore()
    open()
    await all
  })

  it("is `this` in the batch function, has a name, and can be extended", async () => {
    class Doubling extends Loader {
      load(key) {
        return super.load(key * 2)
      }
    }
    const loader = new Doubling(
      async function (keys) {
        return keys.map((key) => [this, key])
      },
      { name: "twice" }
    )
    expect(await loader.loadMany({ length: 1, 0: 2 })).toEqual([[loader, 4]])
    expect([loader.name, new Loader(echo).name, new Loader(echo, { name: "" }).name]).toEqual(["twice", null, null])
  })

  it("can be extended by ES5 code, which calls the constructor as a function", async () => {
    function Doubling(...args) {
      return Loader.apply(this, args) || this
    }
    Doubling.prototype = Object.create(Loader.prototype)
    Doubling.prototype.load = function (key) {
      return Loader.prototype.load.call(this, key * 2)
    }
    const loader = new Doubling(echo, { name: "twice" })
    expect([await loader.loadMany([1, 2]), loader.name, loader instanceof Loader]).toEqual([[2, 4], "twice", true])
  })

  it("leaves a subclass the names of its fields, and works behind a Proxy", async () => {
    class Configured extends Loader {
      _settings = "mine"
      _rounds = 3
    }
    const loader = new Proxy(new Configured(echo), {})
    expect([await loader.load(1), loader._settings, loader._rounds]).toEqual([1, "mine", 3])
  })

  it("goes through JSON.stringify, before and after a load", async () => {
    const loader = new Loader(echo, { name: "users" })
    expect(JSON.parse(JSON.stringify(loader)).name).toBe("users")
    await loader.load(1)
    expect(JSON.parse(JSON.stringify(loader)).name).toBe("users")
  })

  it("throws a TypeError on misuse", () => {
    const loader = new Loader(echo)
    const badOptions = [
      null,
      { maxBatchSize: 0 },
      { maxBatchSize: null },
      { maxBatchSize: "2" },
      { batchScheduleFn: null },
      { cacheKeyFn: 1 },
      { cacheMap: { get() {} } }
    ]
    for (const misuse of [
      ...[undefined, {}].map((batch) => () => new Loader(batch)),
      ...badOptions.map((options) => () => new Loader(echo, options)),
      ...[undefined, null].map((key) => () => loader.load(key)),
      ...[undefined, "ab", new Set([1]), { length: 2, 0: 1 }, [null]].map((keys) => () => loader.loadMany(keys))
    ]) {
      expect(misuse).toThrow(TypeError)
    }
  })

  it("accepts the odd options that are no misuse", async () => {
    for (const options of [
      { unknown: 1 },
      { batch: false, maxBatchSize: 0 },
      { cache: false, cacheMap: {} },
      { cacheMap: null },
      { maxBatchSize: NaN }
    ]) {
      expect(await new Loader(echo, options).loadMany([0, false, ""])).toEqual([0, false, ""])
    }
  })
})

describe("beyond dataloader", () => {
  it("concurrency holds batches back, and those that wait merge", async () => {
    const { batch, calls, open } = held()
    const loader = new DataLoader(batch, { concurrency: 1, maxBatchSize: 2 })
    const loads = []
    for (const key of [1, 2, 3, 4]) await settle(loads.push(loader.load(key)))
    expect(calls).toEqual([[1]])
    open()
    expect([await Promise.all(loads), calls]).toEqual([
      [1, 2, 3, 4],
      [[1], [2, 3], [4]]
    ])
  })

  it("rate holds a batch back until its time", async () => {
    const starts = []
    const loader = new DataLoader(async (keys) => (starts.push(performance.now()), keys), {
      batch: false,
      rate: { limit: 1, per: 20 }
    })
    await loader.loadMany([1, 2])
    expect(starts[1] - starts[0]).toBeGreaterThanOrEqual(20)
  })

  it("timeout fails the batch, which is not cached", async () => {
    const { batch, open } = held()
    const loader = new DataLoader(batch, { timeout: 1 })
    expect(await outcome(loader.load(1))).toBe("RunTimeout")
    open()
    expect(await loader.load(1)).toBe(1)
  })

  it("retry repeats a batch that failed as a whole, and not an Error in a slot", async () => {
    const error = new Error("no such key")
    let calls = 0
    const loader = new DataLoader(() => (++calls < 3 ? Promise.reject("down") : Promise.resolve([1, error])), {
      retry: { times: 5, delay: 0 }
    })
    expect([await loader.loadMany([1, 2]), calls]).toEqual([[1, error], 3])
  })

  it("a bad limit is refused by name", () => {
    expect(() => new DataLoader(echo, { rate: { limit: 1 } })).toThrow("rate.per")
  })

  it("a schedule that calls back at once, or twice, sends the batch once", async () => {
    const { batch, calls, open } = held()
    open()
    const batchScheduleFn = (send) => [send(), send()]
    expect([await new DataLoader(batch, { batchScheduleFn }).load(1), calls]).toEqual([1, [[1]]])
  })
})

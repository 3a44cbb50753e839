import {
  BatchLoader,
  CacheAdapter,
  LoaderError,
  MapCache,
  SilentAbortError,
  StubCache,
  TimeoutError
} from "effect-batchloader/batchloader"
import { describe, expect, it, vi } from "vitest"
import { gate } from "../../support/promise.ts"
import { advance, double, held, recorder, useFakeTime, watch } from "./support.ts"

useFakeTime()

const range = (length) => Array.from({ length }, (_, index) => index)

/** Makes the next call of a cache method wait for the gate: before it takes effect, or after. */
const delayNext = (cache, method, when: "before" | "after") => {
  const { open, opened } = gate()
  const real = MapCache.prototype[method].bind(cache)
  vi.spyOn(cache, method).mockImplementationOnce(async (...args) => {
    if (when === "before") await opened
    const result = await real(...args)
    await opened
    return result
  })
  return open
}

describe.each([
  ["no cache", () => undefined],
  ["a cache", () => new MapCache()]
])("with %s", (_, makeCache) => {
  it("by default sends 1,000 at once, the rest after 50 ms, all together, and gives each 60 s", async () => {
    const { fn, inputs } = held()
    const loader = new BatchLoader(fn, { cache: makeCache() })
    const loads = range(2001).map((query) => watch(loader.load(query)))
    await advance(49)
    expect(inputs().map(({ length }) => length)).toEqual([1000, 1000])
    await advance(1)
    expect(inputs()[2]).toEqual([2000])
    await advance(59_999)
    expect([loads[0].error?.delay, loads[2000]]).toEqual([60_000, {}])
    await advance(1)
    expect(loads[2000].error).toBeInstanceOf(TimeoutError)
  })

  it("shares a key that gathers or runs, and an exactly full batch leaves at once", async () => {
    const { calls, fn, inputs } = held()
    const loader = new BatchLoader(fn, { cache: makeCache(), maxBatchSize: 2 })
    const loads = [1, 1, 2].map((query) => loader.load(query))
    await advance(0)
    loads.push(loader.load(2))
    calls[0].open(["one", "two"])
    expect([await Promise.all(loads), inputs()]).toEqual([["one", "one", "two", "two"], [[1, 2]]])
  })

  it("waiting for a turn does not count against timeoutMs, and lasts 60 s by default", async () => {
    const slow = (queries) => new Promise((resolve) => setTimeout(resolve, 40_000, queries))
    const loader = new BatchLoader(slow, { cache: makeCache(), maxBatchSize: 1, concurrencyLimit: 1 })
    const loads = [1, 2, 3].map((query) => watch(loader.load(query)))
    await advance(80_000)
    expect(loads).toMatchObject([{ value: 1 }, { value: 2 }, { error: { name: "TimeoutError", delay: 60_000 } }])
  })

  it("remembers neither a failure nor an answer of the wrong length", async () => {
    const error = new Error("down")
    const fn = vi.fn(double).mockRejectedValueOnce(error).mockReturnValueOnce([])
    const loader = new BatchLoader(fn, { cache: makeCache(), maxBatchSize: 1 })
    await expect(loader.load(1)).rejects.toBe(error)
    await expect(loader.load(1)).rejects.toThrow(LoaderError)
    expect(await loader.load(1)).toBe(2)
  })

  it("clear cancels loads at every stage, and the same keys load again", async () => {
    const { calls, fn, inputs } = held()
    const loader = new BatchLoader(fn, { cache: makeCache(), maxBatchSize: 2, concurrencyLimit: 1 })
    const loads = [1, 2, 3, 4, 5].map((query) => watch(loader.load(query)))
    await advance(0)
    loads.push(watch(loader.load(6)))
    loader.clear()
    const again = loader.load(1)
    calls[0].open(["late", "late"])
    await advance(50)
    expect(calls[0].signal.reason).toBeInstanceOf(SilentAbortError)
    for (const { error } of loads) expect(error).toBe(calls[0].signal.reason)
    calls[1].open(["fresh"])
    expect([await again, inputs()]).toEqual(["fresh", [[1, 2], [1]]])
  })

  it("tells metrics, given as an option or as an argument, of what reaches a batch", async () => {
    const [option, argument] = [recorder("loadBatchItem", "resolveBatch"), recorder("loadBatchItem", "resolveBatch")]
    for (const loader of [
      new BatchLoader(double, { cache: makeCache(), maxBatchSize: 2, metrics: option }),
      new BatchLoader(double, { cache: makeCache(), maxBatchSize: 2 }, argument)
    ]) {
      await Promise.all([1, 1, 2].map((query) => loader.load(query)))
    }
    for (const { heard } of [option, argument])
      expect(heard.flat()).toEqual(["loadBatchItem", "loadBatchItem", "resolveBatch", 2])
  })
})

describe("keys", () => {
  const keysSeen = async (queries, options = {}) => {
    const cache = new MapCache()
    const set = vi.spyOn(cache, "set")
    const loader = new BatchLoader((batch) => batch, { cache, maxBatchSize: 1, ...options })
    for (const query of queries) await loader.load(query)
    return set.mock.calls.map(([key]) => key)
  }

  it("by default are a primitive's string, or an object's own text", async () => {
    const queries = [1, "1", 2n, true, null, undefined, "#fff", "__proto__", new URL("https://example.com/")]
    expect(await keysSeen(queries)).toEqual([
      "1",
      "2",
      "true",
      "null",
      "undefined",
      "#fff",
      "__proto__",
      "https://example.com/"
    ])
  })

  it("of other objects collide with nothing, and are the same for equal values", async () => {
    const objects = [
      { id: 1 },
      { id: "1" },
      ["a,b"],
      ["a", "b"],
      new Date(1),
      new Date(2),
      new Map([[1, 2]]),
      new Map()
    ]
    const keys = await keysSeen(objects)
    expect(keys.slice(0, 2)).toEqual(['value:v1:#{"id":1}', 'value:v1:#{"id":"1"}'])
    const all = [...objects, ...keys, "a,b", "[object Object]"]
    expect(await keysSeen(all)).toHaveLength(all.length)
    expect(await keysSeen([{ a: 1, b: 2 }, Object.assign(Object.create(null), { b: 2, a: 1 })])).toHaveLength(1)
  })

  it("cannot be made for a symbol, a function or a cycle, and the error says what to do", async () => {
    const cyclic = {}
    cyclic.self = cyclic
    for (const query of [Symbol("a"), () => {}, cyclic]) {
      await expect(keysSeen([query])).rejects.toMatchObject({
        name: "LoaderError",
        message: expect.stringContaining("getKey")
      })
    }
  })

  it("from getKey reach the cache as they are, while fn gets the queries", async () => {
    expect(await keysSeen([{ id: 7 }, { id: 7 }, { id: "7" }, { id: "#7" }], { getKey: ({ id }) => id })).toEqual([
      7,
      "7",
      "#7"
    ])
    const loader = new BatchLoader((batch) => batch, { getKey: ({ id }) => id, maxBatchSize: 1 })
    expect(await loader.load({ id: 7 })).toEqual({ id: 7 })
    await expect(loader.load(null)).rejects.toThrow(TypeError)
  })
})

describe("the cache", () => {
  it("answers without a batch, for every value but undefined", async () => {
    const values = [0, null, false, "", undefined]
    const fn = vi.fn((indexes) => indexes.map((index) => values[index]))
    const loader = new BatchLoader(fn, { cache: new MapCache(), maxBatchSize: 1 })
    for (const index of [...values.keys(), ...values.keys()]) expect(await loader.load(index)).toBe(values[index])
    expect(fn.mock.calls.flatMap(([indexes]) => indexes)).toEqual([0, 1, 2, 3, 4, 4])
  })

  it("gets the value of a promise in a slot, and loses it to resetCache and flush but not to clear", async () => {
    const cache = new MapCache()
    const loader = new BatchLoader(([query]) => [Promise.resolve(query)], { cache, maxBatchSize: 1 })
    const set = vi.spyOn(cache, "set")
    const stored = () => Promise.all([cache.get("1"), cache.get("2")])
    await Promise.all([loader.load(1), loader.load(2)])
    loader.clear()
    expect(set).toHaveBeenCalledWith("1", 1)
    expect(await stored()).toEqual([1, 2])
    await loader.resetCache(1)
    expect(await stored()).toEqual([undefined, 2])
    await loader.flush()
    expect(await stored()).toEqual([undefined, undefined])
  })

  const uses = [
    ["get", (loader) => loader.load(1)],
    ["set", (loader) => loader.load(1)],
    ["delete", (loader) => loader.resetCache(1)],
    ["clear", (loader) => loader.flush()]
  ]

  it.each(uses)("gives a TimeoutError when %s outlasts timeoutMs, and works afterwards", async (method, use) => {
    const cache = new MapCache()
    delayNext(cache, method, "before")
    const loader = new BatchLoader(double, { cache, maxBatchSize: 1, timeoutMs: 100 })
    const call = watch(use(loader))
    await advance(99)
    expect(call).toEqual({})
    await advance(1)
    expect(call.error).toBeInstanceOf(TimeoutError)
    expect([await loader.load(1), await cache.get("1")]).toEqual([2, 2])
  })

  it.each(uses)("passes on what %s throws", async (method, use) => {
    const error = new Error("cache down")
    const cache = new MapCache()
    vi.spyOn(cache, method).mockImplementationOnce(() => {
      throw error
    })
    await expect(use(new BatchLoader(double, { cache, maxBatchSize: 1 }))).rejects.toBe(error)
  })

  it("times each read from its own start, with one timer for those that began together", async () => {
    const cache = new MapCache()
    const loader = new BatchLoader(double, { cache, maxBatchSize: 1, timeoutMs: 100 })
    delayNext(cache, "get", "before")
    const loads = [1, 2, 3].map((query) => watch(loader.load(query)))
    expect(vi.getTimerCount()).toBe(1)
    await advance(60)
    const answerLater = delayNext(cache, "get", "before")
    const later = loader.load(4)
    await advance(60)
    answerLater()
    expect([loads, await later]).toEqual([[{ error: expect.any(TimeoutError) }, { value: 4 }, { value: 6 }], 8])
  })

  it("MapCache keeps values, StubCache does not, and CacheAdapter is one or the other", async () => {
    const reads = async (cache) => {
      await Promise.all([cache.set(1, "number"), cache.set("1", "string"), cache.set(2, "two")])
      await cache.delete(2)
      const before = await Promise.all([1, "1", 2].map((key) => cache.get(key)))
      await cache.clear()
      return [...before, await cache.get(1)]
    }
    for (const cache of [new MapCache(), new CacheAdapter(new MapCache())]) {
      expect(await reads(cache)).toEqual(["number", "string", undefined, undefined])
    }
    for (const cache of [new StubCache(), new CacheAdapter()])
      expect(await reads(cache)).toEqual(Array(4).fill(undefined))
  })
})

describe.each([
  ["resetCache", "delete", (loader) => loader.resetCache("k")],
  ["flush", "clear", (loader) => loader.flush()]
])("%s beats", (_, removal, reset) => {
  const setUp = (options = {}) => {
    const cache = new MapCache()
    const source = held()
    return { cache, ...source, loader: new BatchLoader(source.fn, { cache, maxBatchSize: 1, ...options }) }
  }

  it.each([{}, { cache: undefined }])("a batch in flight (%o)", async (options) => {
    const { cache, calls, loader } = setUp(options)
    const older = loader.load("k")
    await advance(0)
    await reset(loader)
    const newer = loader.load("k")
    await advance(0)
    calls[1].open(["new"])
    expect(await newer).toBe("new")
    calls[0].open(["old"])
    expect([await older, await cache.get("k")]).toEqual(["old", "cache" in options ? undefined : "new"])
  })

  it("a cache read in flight", async () => {
    const { cache, calls, loader } = setUp()
    await cache.set("k", "old")
    const finishRead = delayNext(cache, "get", "after")
    watch(loader.load("k"))
    await reset(loader)
    const newer = loader.load("k")
    finishRead()
    await advance(0)
    calls[0].open(["new"])
    expect(await newer).toBe("new")
  })

  it("a read that begins while it is itself under way", async () => {
    const { cache, calls, loader } = setUp()
    await cache.set("k", "old")
    const finishRemoval = delayNext(cache, removal, "before")
    const [resetting, load] = [reset(loader), loader.load("k")]
    await advance(0)
    finishRemoval()
    await resetting
    calls[0].open(["new"])
    expect(await load).toBe("new")
  })

  it.each([
    ["is slow", 0],
    ["has timed out", 60_000]
  ])("a cache write that %s", async (_, millis) => {
    const { cache, calls, loader } = setUp()
    const land = delayNext(cache, "set", "before")
    watch(loader.load("k"))
    await advance(0)
    calls[0].open(["old"])
    await advance(millis)
    await reset(loader)
    land()
    await advance(0)
    expect(await cache.get("k")).toBeUndefined()
  })

  it("an overtaken write that has landed, and is not yet taken back", async () => {
    const { cache, calls, loader } = setUp()
    const land = delayNext(cache, "set", "before")
    watch(loader.load("k"))
    await advance(0)
    calls[0].open(["old"])
    await advance(0)
    await reset(loader)
    const takeBack = delayNext(cache, "delete", "before")
    land()
    await advance(0)
    expect(await cache.get("k")).toBe("old")
    const newer = loader.load("k")
    await advance(0)
    calls[1].open(["new"])
    expect(await newer).toBe("new")
    takeBack()
  })

  it.each([
    ["gathers", () => advance(0)],
    ["reads the cache", () => undefined]
  ])("nothing when the key still %s, so it is sent once", async (_, pause) => {
    const { cache, calls, inputs, loader } = setUp({ maxBatchSize: 10 })
    const older = loader.load("k")
    const paused = pause()
    if (paused) await paused
    await reset(loader)
    const newer = loader.load("k")
    await advance(50)
    calls[0].open(["new"])
    expect([await older, await newer, await cache.get("k"), inputs()]).toEqual(["new", "new", "new", [["k"]]])
  })
})

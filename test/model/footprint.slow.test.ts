/** Guarantees 8 and 9. Time is counted in steps of code and memory is read after a collection, so load cannot sway either. */
import { afterAll, describe, expect, it } from "vitest"
import { countSteps, stopCounting } from "./steps.ts"

// Only code that is compiled once counting has begun is counted block by block.
const { Effect, Schedule, Scope } = await import("effect")
const { Batcher, Cache, Dedupe, Limiter, Loader, Window } = await import("effect-batchloader")
const { createBatcher, createLimiter, createLoader, memoryStore } = await import("effect-batchloader/promise")
const { World } = await import("./world.ts")

afterAll(stopCounting)

const range = (length: number) => Array.from({ length }, (_, index) => index)

/** A WeakRef holds its target until the task that made or read it has ended. */
const collect = async () => {
  for (let round = 0; round < 3; round++) {
    await new Promise((resolve) => setImmediate(resolve))
    globalThis.gc()
  }
}

/** V8 holds what a function has seen for as long as it compiles it in the background, so survivors get some time. */
const survivors = async (refs: Array<WeakRef<object>>) => {
  for (let tries = 1; ; tries++) {
    await collect()
    const alive = refs.filter((ref) => ref.deref() !== undefined).length
    if (alive === 0 || tries === 30) return alive
    await new Promise((resolve) => setTimeout(resolve, 50))
  }
}

const build = (world, make, store = Cache.memory()) =>
  world.get(make.pipe(Scope.provide(Scope.makeUnsafe()), Effect.provideService(Cache.Cache, store)))

const echo = (items) => Effect.succeed(items)
/** A store that takes time, and finds the same for every key. */
const remoteStore = (lookup = {}) => {
  const done = () => Effect.void
  const read = (keys) => Effect.succeed(keys.map(() => lookup))
  return { namespace: () => ({ read, write: done, remove: done, release: done, clear: Effect.void }) }
}
const heldElsewhere = { lease: "lease", heldElsewhere: { retryIn: 1000, giveUpAfter: 1000 } }
const cached = { name: "keys", cache: {} }
const stuck = { run: () => Effect.never, concurrency: 1, maxSize: 10, timeout: Infinity, maxWait: Infinity }

/** Each gives the call that makes one caller wait, behind work that never ends. */
const backlogs = {
  "a batcher": (world) => build(world, Batcher.make(stuck)).submit,
  "one open batch": (world) =>
    build(world, Batcher.make({ ...stuck, maxSize: Infinity, window: Window.manual })).submit,
  "a partition each": (world) => build(world, Batcher.make({ ...stuck, partition: ({ id }) => id })).submit,
  "producers that wait for room": (world) => build(world, Batcher.make({ ...stuck, capacity: 10 })).submit,
  flushes: (world) => {
    const batcher = build(world, Batcher.make(stuck))
    world.get(batcher.push({}))
    return (item) => Effect.as(batcher.flush, item)
  },
  "items that rest before a retry": (world) =>
    build(world, Batcher.make({ run: () => Effect.fail("down"), maxSize: 100, retry: Schedule.spaced("1 hour") }))
      .submit,
  "a loader": (world) => build(world, Loader.make({ ...stuck, ...cached })).load,
  "a loader on a remote store": (world) => build(world, Loader.make({ ...stuck, ...cached }), remoteStore()).load,
  "keys that another process fetches": (world) =>
    build(world, Loader.make({ ...stuck, ...cached }), remoteStore(heldElsewhere)).load,
  "one key": (world) => build(world, Loader.make({ ...stuck, key: () => 1 })).load,
  "a Dedupe": (world) => build(world, Dedupe.make({ run: stuck.run, key: () => 1 })).call,
  "a limiter": (world) => {
    const limiter = build(world, Limiter.make({ concurrency: 1 }))
    return (item) => limiter.run(Effect.as(Effect.never, item))
  }
}

const enter = (world, call, items) => {
  const fibers = items.map((item) => world.fork(call(item)))
  world.settle()
  return fibers
}

/** From the middle outwards, which is the worst order for a search from either end. */
const leave = (world, fibers) => {
  const half = fibers.length / 2
  for (let step = 0; step < half; step++) {
    fibers[half + step].interruptUnsafe()
    fibers[half - step - 1].interruptUnsafe()
  }
  world.settle()
}

const itemsOf = (size: number) => range(size).map((id) => ({ id }))

/** Each puts `size` items through a backlog of that size. */
const drains = {
  batches: { concurrency: 1 },
  partitions: { concurrency: 1, partition: ({ id }) => id },
  weights: { concurrency: 1, weight: { of: () => 1, max: 3 } },
  "a rate": { rate: { limit: 50, per: 1 } },
  "producers that wait for room": { concurrency: 1, capacity: 20 },
  retries: {
    concurrency: 1,
    retry: Schedule.recurs(1),
    run: (items, { attempt }) => (attempt === 1 ? Effect.fail("down") : echo(items))
  }
}

const SMALL = 400
const LARGE = 8 * SMALL

const expectLinear = (work: (size: number) => void) => {
  const [small, large] = [SMALL, LARGE].map((size) => countSteps(() => work(size)) / size)
  expect(small).toBeGreaterThan(10)
  expect(large / small).toBeLessThan(1.2)
}

describe("the steps for each item do not grow with the backlog", () => {
  it.each(Object.keys(backlogs))("when callers join and leave: %s", (name) =>
    expectLinear((size) => {
      const world = new World()
      leave(world, enter(world, backlogs[name](world), itemsOf(size)))
    })
  )

  it.each(Object.keys(drains))("when it drains: %s", (name) =>
    expectLinear((size) => {
      const world = new World()
      const batcher = build(world, Batcher.make({ run: echo, maxSize: 10, ...drains[name] }))
      const fibers = enter(world, batcher.submit, itemsOf(size))
      world.advance(1000)
      expect(fibers.filter((fiber, id) => fiber.pollUnsafe()?.value?.id === id)).toHaveLength(size)
    })
  )

  it("when the oldest are dropped, and when all are cleared", () =>
    expectLinear((size) => {
      const world = new World()
      const batcher = build(world, Batcher.make({ ...stuck, capacity: size / 2, overflow: "dropOldest" }))
      enter(world, batcher.submit, itemsOf(size))
      world.get(batcher.clear)
    }))

  it.each([
    ["run", () => Cache.memory()],
    ["another process", () => remoteStore(heldElsewhere)]
  ])("when keys that wait for %s are invalidated and completed one by one", (_, store) =>
    expectLinear((size) => {
      const world = new World()
      const loader = build(world, Loader.make({ ...stuck, concurrency: Infinity, ...cached }), store())
      const fibers = enter(world, loader.load, range(size))
      enter(world, loader.invalidate, range(size))
      enter(world, (key) => loader.complete(key, Effect.succeed(key)), range(size))
      expect(fibers.map((fiber) => fiber.pollUnsafe()?.value)).toEqual(range(size))
    })
  )
})

/** Each gives a call that is made again and again, with a new key each time. */
const histories = {
  "the keys and partitions that a loader has seen": (world) =>
    build(world, Loader.make({ run: echo, partition: (key) => key })).load,
  "the keys that have passed while one load hangs": (world) => {
    const { load } = build(world, Loader.make({ run: (keys) => (keys[0] === -1 ? Effect.never : echo(keys)) }))
    enter(world, load, [-1])
    return load
  },
  "the changes that a loader has made to a remote store": (world) => {
    const { invalidate, load, prime } = build(world, Loader.make({ run: echo, ...cached }), remoteStore())
    return (key) => Effect.all([load(key), invalidate(key), prime(key, key)])
  },
  "the loaders that have used a store": (world) => {
    const store = Cache.none()
    return (key) => Effect.suspend(() => build(world, Loader.make({ run: echo, ...cached }), store).load(key))
  }
}

describe("memory", () => {
  it.each(Object.keys(backlogs))(
    "holds nothing of callers that left a backlog which is still there: %s",
    async (name) => {
      const world = new World()
      const call = backlogs[name](world)
      const first = enter(
        world,
        call,
        range(50).map((id) => ({ id: -1 - id }))
      )
      const joinAndLeave = () => {
        const items = itemsOf(200)
        const fibers = enter(world, call, items)
        leave(world, fibers)
        return [...items, ...fibers].map((held) => new WeakRef(held))
      }
      expect(await survivors(joinAndLeave())).toBe(0)
      expect(first.filter((fiber) => fiber.pollUnsafe() === undefined)).toHaveLength(50)
    }
  )

  it.each(["a batcher", "a partition each", "a loader"])("for each waiting item does not grow: %s", async (name) => {
    const bytesFor = async (size: number) => {
      const world = new World()
      const call = backlogs[name](world)
      await collect()
      const before = process.memoryUsage().heapUsed
      const fibers = enter(world, call, itemsOf(size))
      await collect()
      return (process.memoryUsage().heapUsed - before) / fibers.length
    }
    const small = await bytesFor(2000)
    expect((await bytesFor(16_000)) / small).toBeLessThan(1.3)
  })

  it.each(Object.keys(drains))("holds no item, answer or partition of finished work: %s", async (name) => {
    const world = new World()
    const batcher = build(world, Batcher.make({ run: echo, maxSize: 10, ...drains[name] }))
    const refsOfFinished = () => {
      const items = range(100).map((id) => ({ id: { id } }))
      enter(world, batcher.submit, items)
      world.advance(1000)
      return items.flatMap((item) => [new WeakRef(item), new WeakRef(item.id)])
    }
    expect(await survivors(refsOfFinished())).toBe(0)
    expect(world.get(batcher.stats).idle).toBe(true)
  })

  it.each(Object.keys(histories))("does not grow with %s", async (name) => {
    const world = new World()
    const call = histories[name](world)
    let succeeded = 0
    const heapAfter = async (from: number) => {
      for (const round of range(20)) {
        const fibers = enter(
          world,
          call,
          range(250).map((key) => from + 250 * round + key)
        )
        succeeded += fibers.filter((fiber) => fiber.pollUnsafe()?._tag === "Success").length
      }
      await collect()
      return process.memoryUsage().heapUsed
    }
    const heaps = []
    for (const stretch of range(4)) heaps.push(await heapAfter(5000 * stretch))
    // A leak shows in every stretch, and the code that V8 compiles meanwhile does not.
    const leastGrowth = Math.min(...range(3).map((stretch) => heaps[stretch + 1] - heaps[stretch]))
    // An entry in a Map costs more than this.
    expect(leastGrowth / 5000).toBeLessThan(30)
    expect(succeeded).toBe(20_000)
  })

  const bytesEach = async (count: number, work: () => unknown) => {
    await collect()
    const before = process.memoryUsage().heapUsed
    await work()
    await collect()
    return (process.memoryUsage().heapUsed - before) / count
  }

  it("holds nothing of a burst of keys once a loader is at rest", async () => {
    const make = () => createLoader({ run: (keys) => keys })
    const [warmUp, loader, keys] = [make(), make(), range(50_000)]
    await warmUp.loadMany(keys)
    expect(await bytesEach(keys.length, () => loader.loadMany(keys).then(() => {}))).toBeLessThan(30)
    expect(loader.stats().misses).toBe(keys.length)
  })

  it("does not grow with the callers that have passed through one open batch", async () => {
    const batcher = createBatcher({ run: (items) => items, window: Window.manual })
    const stays = batcher.submit("stays")
    const passThrough = async (count: number) => {
      for (let passed = 0; passed < count; passed += 500) {
        const controller = new AbortController()
        const left = batcher.submitAll(range(500), controller).catch(() => {})
        controller.abort()
        await left
      }
    }
    await passThrough(50_000)
    // A place in an array costs 8 bytes.
    expect(await bytesEach(500_000, () => passThrough(500_000))).toBeLessThan(4)
    expect([await batcher.flush(), await stays]).toEqual([{ succeeded: 1, failed: 0 }, "stays"])
  })

  it("lets go of services that were never closed, while their store and limiter live on", async () => {
    const store = memoryStore()
    const limiter = createLimiter({ concurrency: 1 })
    const useOnce = async (key: number) => {
      const run = (items) => items
      await createLoader({ run, limiter, name: "keys", cache: { store } }).load(key)
      await createBatcher({ run, limiter, window: 1 }).submit(key)
      return new WeakRef(run)
    }
    expect(await survivors(await Promise.all(range(20).map(useOnce)))).toBe(0)
    expect(limiter.stats().idle).toBe(true)
    expect(await createLoader({ run: () => [], name: "keys", cache: { store } }).load(7)).toBe(7)
  })
})

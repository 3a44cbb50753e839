// The Promise face, over every store.
import { Schema } from "effect"
import { createQueue, memoryQueueStore, QueueError, Window } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { beforeEach, describe, expect, it } from "vitest"
import { consoleLines, eventually, withEmptyRedis } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { gate, outcome } from "../support/promise.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { CLIENTS, openQueue, reaches } from "./support.ts"

const suite = (makeStore) => {
  let store
  beforeEach(async () => void (store = await makeStore()))

  it("delivers in order, from detached methods, and never on the caller's stack", async () => {
    const { consume, offer, stats } = openQueue(store, { maxSize: 4 })
    const [ids, calls, seen] = [await Promise.all(range(10).map(offer)), [], []]
    consume({
      run: (items, { deliveries, trigger }) => {
        calls.push([trigger, items])
        seen.push(...deliveries.map(({ id }) => id))
      }
    })
    expect(calls).toEqual([])
    await reaches({ stats }, {})
    expect([calls, seen]).toEqual([
      [
        ["size", range(4)],
        ["size", range(4, 4)],
        ["window", [8, 9]]
      ],
      ids
    ])
  })

  it("wakes a consumer when a batch is full", async () => {
    const [queue, calls] = [openQueue(store, { maxSize: 3 }), []]
    queue.consume({ run: (items) => calls.push(items), window: Window.manual })
    for (const item of range(7)) await queue.offer(item)
    await reaches(queue, { waiting: 1 })
    expect(calls).toEqual([range(3), range(3, 3)])
  })

  it("fails an item by an Error in its slot, gives onError that error, and redrives it", async () => {
    const [queue, error, reports, calls] = [openQueue(store), new Error("odd"), [], []]
    consoleLines()
    const ids = await queue.offerAll([0, 1])
    queue.consume({
      run: async (items) => (calls.push(items) <= 2 ? items.map((item) => (item === 1 ? error : item)) : undefined),
      maxAttempts: 2,
      backoff: { delay: 5 },
      onError: (thrown, items, [{ attempt }]) => reports.push([thrown === error, items, attempt])
    })
    await eventually(() =>
      expect(reports).toEqual([
        [true, [1], 1],
        [true, [1], 2]
      ])
    )
    expect(await queue.deadLetters()).toMatchObject([{ id: ids[1], payload: "1", message: "Error: odd", attempts: 2 }])
    expect(await queue.redrive()).toBe(1)
    await reaches(queue, {})
    expect(calls).toEqual([[0, 1], [1], [1]])
  })

  it("aborts the signal of a run that times out", async () => {
    const [queue, aborted] = [openQueue(store), gate()]
    await queue.offer(1)
    queue.consume({
      run: (_items, { signal }) =>
        new Promise(() => signal.addEventListener("abort", () => aborted.open(signal.reason))),
      timeout: 10,
      backoff: { delay: "1 minute" },
      onError: () => {}
    })
    expect((await aborted.opened).reason._tag).toBe("RunTimeout")
    await reaches(queue, { delayed: 1 })
  })

  it("stops one consumer by its handle, once its batch has finished", async () => {
    const [queue, started, held] = [openQueue(store, { maxSize: 1 }), gate(), gate()]
    await queue.offerAll([0, 1])
    const consumer = queue.consume({ run: () => (started.open(), held.opened) })
    await started.opened
    const closing = consumer.close()
    await reaches(queue, { waiting: 1, fullBatches: 1, leased: 1 })
    held.open()
    await closing
    expect(await queue.stats()).toMatchObject({ waiting: 1, leased: 0 })
  })

  it("takes by hand, with a Schema", async () => {
    const queue = openQueue(store, { codec: undefined, schema: Schema.Date, maxSize: 2 })
    const [dates] = [[new Date(1), new Date(2)], consoleLines()]
    const [first] = await Promise.all([queue.take({ wait: "1 minute" }), queue.offerAll(dates)])
    expect([first.items, await first.renew(), await first.release()]).toEqual([dates, true, true])
    const [second, third] = [await queue.take({ maxSize: 1 }), await queue.take({ maxAttempts: 1 })]
    expect([await second.acknowledge(), await third.fail("no"), await first.acknowledge()]).toEqual([true, true, false])
    expect(await queue.discard()).toBe(1)
    await reaches(queue, {})
  })

  it("rejects with a signal's reason, and leaves the queue as it was", async () => {
    const [queue, abort] = [openQueue(store, { capacity: 1 }), new AbortController()]
    const options = { signal: abort.signal }
    await queue.offer(0)
    const waiting = [queue.offer(1, options), queue.take({ wait: Infinity, ...options })].map(outcome)
    await queue.stats()
    abort.abort("enough")
    const { deadLetters, discard, offerAll, redrive, stats } = queue
    const late = [
      offerAll([2], options),
      stats(options),
      deadLetters(options),
      redrive([], options),
      discard([], options)
    ]
    expect(await Promise.all([...waiting, ...late.map(outcome)])).toEqual(Array(7).fill({ error: "enough" }))
    expect((await queue.take()).items).toEqual([0])
  })

  it("keeps producers that share a capacity within it", async () => {
    const [queues, seen] = [range(3).map(() => openQueue(store, { capacity: 5 })), []]
    let most = 0
    queues[0].consume({
      run: async (items) => {
        const { leased, waiting } = await queues[0].stats()
        most = Math.max(most, leased + waiting)
        seen.push(...items)
      }
    })
    await Promise.all(queues.map((queue, index) => queue.offerAll(range(12, index * 100))))
    await reaches(queues[0], {})
    const byProducer = range(3).map((index) => seen.filter((item) => Math.floor(item / 100) === index))
    expect([most, byProducer]).toEqual([5, range(3).map((index) => range(12, index * 100))])
  })

  it("rejects an item that does not encode", async () => {
    await expect(openQueue(store).offer(1n)).rejects.toBeInstanceOf(QueueError)
  })

  it("sends its offers when it is disposed of, and refuses all after", async () => {
    const queue = createQueue({ name: "jobs", schema: Schema.Number, store })
    const offer = queue.offer(1)
    await queue[Symbol.asyncDispose]()
    expect([await outcome(queue.offer(2)), await outcome(queue.stats())]).toEqual(["Closed", "Closed"])
    expect(() => queue.consume({ run: () => {} })).toThrow("it is closed")
    expect((await openQueue(store).take()).deliveries).toMatchObject([{ id: await offer }])
  })
}

describe("a queue in memory", () => suite(memoryQueueStore))

describe.runIf(hasRedis())("a queue on Redis", () => {
  let server
  withEmptyRedis((started) => ({ server } = started))
  describe.each(CLIENTS)("through %s", (_, connect) => suite(async () => redisQueueStore(await connect(server))))
})

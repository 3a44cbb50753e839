import { asking, BATCH, fetchAll, OURS, range } from "../support/backend.mjs"
import { loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

/** Each gives a function that pushes all items through `run`, one batch at a time, and waits for the last. */
const queues = {
  [OURS]: async () => {
    const { createSink } = await import("effect-batchloader/promise")
    return async (items, run) => {
      const sink = createSink({ run, concurrency: 1, maxSize: BATCH })
      let accepted
      for (const item of items) accepted = sink.push(item)
      await accepted
      await sink.flush()
    }
  },
  "async.cargoQueue": async () => {
    const { default: async } = await import("async")
    return (items, run) => {
      const queue = async.cargoQueue(run, 1, BATCH)
      for (const item of items) void queue.push(item)
      return queue.drain()
    }
  }
}

export default {
  title: "Promise `push`, concurrency 1",
  unit: "item",
  size: 100_000,
  floor: PROMISE_FLOOR,
  targets: [{ ours: OURS, peer: "async.cargoQueue", atMost: 0.33 }],
  sides: {
    ...sidesOf(queues, Object.keys(queues), (pushAll, size) =>
      asking(range(size), async (items) => {
        const written = []
        await pushAll(items, async (batch) => void written.push(...(await fetchAll(batch))))
        return written
      })
    ),
    ...sidesOf(promiseLoaders, [PROMISE_FLOOR], (make, size) => asking(range(size), (keys) => loadAll(make(), keys)))
  }
}

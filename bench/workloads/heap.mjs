import { asking, OURS, range } from "../support/backend.mjs"
import { effectLoaders, FIBER_FLOOR, loadAll, promiseLoaders, RESOLVER, sidesOf } from "../support/loaders.mjs"

const IN_EFFECT = `${OURS}, Effect`

const heapUsed = () => (globalThis.gc(), process.memoryUsage().heapUsed)

/** `ask` has asked for every key when it returns, and none has an answer before the event loop turns. */
const weighing = (size, ask) => {
  const { check, run } = asking(range(size), ask)
  return {
    measure: async () => {
      await new Promise((resolve) => setImmediate(resolve))
      const before = heapUsed()
      const answers = run()
      const bytes = heapUsed() - before
      check(await answers)
      return bytes / size
    }
  }
}

export default {
  title: "Heap for each waiting key, the caller's promise or fiber included",
  unit: "key",
  measures: "bytes",
  size: 100_000,
  effort: { launches: 1, warmUps: 1, rounds: 1 },
  sides: {
    ...sidesOf(promiseLoaders, Object.keys(promiseLoaders), (make, size) =>
      weighing(size, (keys) => loadAll(make(), keys))
    ),
    ...sidesOf(
      { ...effectLoaders, [IN_EFFECT]: effectLoaders[OURS] },
      [IN_EFFECT, RESOLVER, FIBER_FLOOR],
      async (make, size) => {
        const { Effect } = await import("effect")
        const all = (keys) =>
          Effect.flatMap(make(size), ({ load }) =>
            Effect.forEach(keys, (key) => load(key), { concurrency: "unbounded" })
          )
        return weighing(size, (keys) => Effect.runPromise(Effect.scoped(all(keys))))
      }
    )
  }
}

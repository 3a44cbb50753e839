import { asking, OURS, range } from "../support/backend.mjs"
import { effectLoaders, FIBER_FLOOR, RESOLVER, sidesOf } from "../support/loaders.mjs"

export default {
  title: "Effect `load`, a fiber for each key",
  unit: "key",
  size: 100_000,
  floor: FIBER_FLOOR,
  targets: [{ ours: OURS, peer: RESOLVER, atMost: 0.6 }],
  sides: sidesOf(effectLoaders, Object.keys(effectLoaders), async (make, size) => {
    const { Effect } = await import("effect")
    return asking(range(size), (keys) =>
      make(size).pipe(
        Effect.flatMap(({ load }) => Effect.forEach(keys, (key) => load(key), { concurrency: "unbounded" })),
        Effect.scoped,
        Effect.runPromise
      )
    )
  })
}

import { asking, inTurn, OURS, range } from "../support/backend.mjs"
import { DROP_IN, loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

export default [10, 100, 1000].map((each) => ({
  name: `per-request-${each}`,
  title: `A new loader for each request of ${each.toLocaleString("en")} keys`,
  unit: "key",
  size: 50_000,
  effort: { launches: 5, warmUps: 5 },
  ratios: [{ ours: OURS, peer: "dataloader" }],
  sides: sidesOf(promiseLoaders, [OURS, "dataloader", DROP_IN, PROMISE_FLOOR], (make, size) =>
    asking(range(size), (keys) => inTurn(keys, each, (some) => loadAll(make(), some)))
  )
}))

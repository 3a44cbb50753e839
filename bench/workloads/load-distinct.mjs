import { asking, OURS, range } from "../support/backend.mjs"
import { loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

export default {
  title: "Promise `load`, distinct keys",
  unit: "key",
  size: 100_000,
  floor: PROMISE_FLOOR,
  targets: [{ ours: OURS, peer: "dataloader", atMost: 1 }],
  sides: sidesOf(promiseLoaders, Object.keys(promiseLoaders), (make, size) =>
    asking(range(size), (keys) => loadAll(make(), keys))
  )
}

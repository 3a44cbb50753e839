import { asking, OURS, range } from "../support/backend.mjs"
import { DROP_IN, loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

export default {
  title: "Promise `loadMany`",
  unit: "key",
  size: 100_000,
  floor: PROMISE_FLOOR,
  targets: [{ ours: OURS, peer: "dataloader", atMost: 0.4 }],
  sides: {
    ...sidesOf(promiseLoaders, [OURS, "dataloader", DROP_IN], (make, size) =>
      asking(range(size), (keys) => make().loadMany(keys))
    ),
    ...sidesOf(promiseLoaders, [PROMISE_FLOOR], (make, size) => asking(range(size), (keys) => loadAll(make(), keys)))
  }
}

import { asking, OURS, range } from "../support/backend.mjs"
import { DROP_IN, loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

const serveInTurn = async (make, keys, each) => {
  const answers = []
  for (let from = 0; from < keys.length; from += each)
    answers.push(...(await loadAll(make(), keys.slice(from, from + each))))
  return answers
}

export default [10, 100, 1000].map((each) => ({
  name: `per-request-${each}`,
  title: `A new loader for each request of ${each.toLocaleString("en")} keys`,
  unit: "key",
  size: 50_000,
  effort: { launches: 5, warmUps: 5 },
  ratios: [{ ours: OURS, peer: "dataloader" }],
  sides: sidesOf(promiseLoaders, [OURS, "dataloader", DROP_IN, PROMISE_FLOOR], (make, size) =>
    asking(range(size), (keys) => serveInTurn(make, keys, each))
  )
}))

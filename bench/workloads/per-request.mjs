import { asking, OURS, range } from "../support/backend.mjs"
import { DROP_IN, loadAll, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

const serveInTurn = async (make, keys) => {
  const answers = []
  for (let from = 0; from < keys.length; from += 10)
    answers.push(...(await loadAll(make(), keys.slice(from, from + 10))))
  return answers
}

export default {
  title: "A new loader for each of 10,000 requests of 10 keys",
  unit: "key",
  size: 100_000,
  floor: PROMISE_FLOOR,
  targets: [{ ours: OURS, peer: "dataloader", atMost: 2 }],
  sides: sidesOf(promiseLoaders, [OURS, "dataloader", DROP_IN, PROMISE_FLOOR], (make, size) =>
    asking(range(size), (keys) => serveInTurn(make, keys))
  )
}

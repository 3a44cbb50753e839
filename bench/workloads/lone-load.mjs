import { asking, OURS, range } from "../support/backend.mjs"
import { BARE_RESOLVER, DROP_IN, effectLoaders, PROMISE_FLOOR, promiseLoaders, sidesOf } from "../support/loaders.mjs"

const IN_EFFECT = `${OURS}, Effect`

export default {
  title: "The latency of one lone `load`",
  unit: "load",
  size: 5000,
  effort: { warmUps: 5 },
  ratios: [
    { ours: OURS, peer: "dataloader" },
    { ours: IN_EFFECT, peer: BARE_RESOLVER }
  ],
  sides: {
    ...sidesOf(promiseLoaders, [OURS, "dataloader", DROP_IN, PROMISE_FLOOR], (make, size) =>
      asking(range(size), async (keys) => {
        const loader = make()
        const answers = []
        for (const key of keys) answers.push(await loader.load(key))
        return answers
      })
    ),
    ...sidesOf(
      { ...effectLoaders, [IN_EFFECT]: effectLoaders[OURS] },
      [IN_EFFECT, BARE_RESOLVER],
      async (make, size) => {
        const { Effect } = await import("effect")
        const oneByOne = (keys) => Effect.flatMap(make(size), ({ load }) => Effect.forEach(keys, (key) => load(key)))
        return asking(range(size), (keys) => Effect.runPromise(Effect.scoped(oneByOne(keys))))
      }
    )
  }
}

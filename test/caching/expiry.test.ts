import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Cache, Loader } from "effect-batchloader"
import { advance, range } from "../support/effect.ts"

/** A memory store with no limit, and how many of these keys it still holds, expired or not. */
const unlimited = () => {
  const store = Cache.memory({ capacity: Infinity })
  const held = (name, keys) => keys.filter((key) => store.namespace(name).immediate.get(key) !== undefined).length
  return { store, held }
}

const writes = (keys, terms) => keys.map((key) => ({ key: `#${key}`, value: key, ...terms }))

it.effect("later writes free a memory store's expired entries, under any name", () =>
  Effect.gen(function* () {
    const { held, store } = unlimited()
    const loaderOf = (name, cache) =>
      Effect.provideService(Loader.make({ name, run: Effect.succeed, cache }), Cache.Cache, store)
    yield* (yield* loaderOf("old", { ttl: 1000 })).loadMany(range(50_000))
    expect(held("old", range(50_000))).toBe(50_000)
    yield* advance(1000)
    yield* (yield* loaderOf("new", {})).loadMany(range(10))
    expect([held("old", range(50_000)), held("new", range(10))]).toEqual([0, 10])
  })
)

it.effect("entries that last do not shield expired ones, and stale ones stay for their grace", () =>
  Effect.gen(function* () {
    const { held, store } = unlimited()
    for (const key of range(100)) {
      yield* store.namespace("lasting").write(writes([key], { ttl: 1000, grace: 1 }))
      yield* store.namespace("brief").write(writes([key], { ttl: 1000 }))
    }
    yield* advance(1000)
    for (const key of range(200)) {
      held("lasting", [(key * 7) % 100])
      yield* store.namespace("new").write(writes([key]))
    }
    expect([held("lasting", range(100)), held("brief", range(100))]).toEqual([100, 0])
  })
)

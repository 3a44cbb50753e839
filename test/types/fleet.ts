import type { Effect, Layer, Scope } from "effect"
import type { Redis } from "effect/persistence"
import { Layers, Limiter } from "effect-batchloader"
import { adaptive, createLimiter, createLoader, memoryLimitStore } from "effect-batchloader/promise"
import { layerLimits } from "effect-batchloader/redis"
import { expectTypeOf } from "vitest"

expectTypeOf(Limiter.shared({ name: "api", fallback: { concurrency: 1 } })).toEqualTypeOf<
  Effect.Effect<Limiter.Limiter, never, Limiter.LimitStore | Scope.Scope>
>()
expectTypeOf(Layers.limitsMemory).toEqualTypeOf<Layer.Layer<Limiter.LimitStore>>()
expectTypeOf(layerLimits()).toEqualTypeOf<Layer.Layer<Limiter.LimitStore, never, Redis.Redis>>()

declare const maybeStore: Limiter.Store | undefined
const store = memoryLimitStore()
createLoader({ limiter: createLimiter({ name: "api", store }), run: (ids: ReadonlyArray<number>) => ids })
createLimiter({ name: "api", store: maybeStore })

// @ts-expect-error A shared limiter needs a name.
createLimiter({ store })
// @ts-expect-error A lease needs a store.
createLimiter({ name: "api", lease: 1000 })
// @ts-expect-error Its concurrency is a number.
createLimiter({ name: "api", store, concurrency: adaptive() })

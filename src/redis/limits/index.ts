/** The store for shared limiters on Redis. */
import type { Store } from "../../internal/limiting/shared/store.ts"
import { serverOf } from "../bridge.ts"
import type { RedisClient } from "../clients.ts"
import { makeStore, type RedisLimitOptions } from "./store.ts"

export type { RedisLimitOptions }

/** A store for `createLimiter`, over a Redis client of your own. You connect the client, and you close it. */
export const redisLimitStore = (client: RedisClient, options?: RedisLimitOptions): Store =>
  makeStore("redisLimitStore", serverOf("redisLimitStore", client), options)

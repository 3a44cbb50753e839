/** Stores on Redis, over Effect's `Redis` service or a node-redis or ioredis client of your own. */
export { layerClient } from "./bridge.ts"
export type { IoRedisClient, NodeRedisClient, NodeRedisCluster, NodeRedisSentinel, RedisClient } from "./clients.ts"
export type { LocalOptions, RedisCacheOptions, SingleFlightOptions } from "./cache/options.ts"
export { layerCache, type RedisStore, redisStore } from "./cache/store.ts"
export { layerQueueStore, type RedisQueueOptions, redisQueueStore } from "./queue/index.ts"
export { layerLimits, type RedisLimitOptions, redisLimitStore } from "./limits/index.ts"

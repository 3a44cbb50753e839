/** Stores on Redis, over Effect's `Redis` service or a node-redis or ioredis client of your own. */
export { layerClient } from "./bridge.ts"
export type { IoRedisClient, NodeRedisClient, RedisClient } from "./clients.ts"

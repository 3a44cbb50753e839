// The real clients fit the structural types, and other things do not.
import { layerClient } from "effect-batchloader/redis"
import { Cluster, Redis } from "ioredis"
import * as ioredis5 from "ioredis-5"
import * as iovalkey from "iovalkey"
import { createClient, createClientPool, createCluster, createSentinel } from "redis"
import * as redis4 from "redis-4"
import * as redis5 from "redis-5"

layerClient(createClient())
layerClient(createClient({ RESP: 2, keyPrefix: "app:" }))
layerClient(createCluster({ rootNodes: [] }))
layerClient(createSentinel({ name: "main", sentinelRootNodes: [] }))
layerClient(redis5.createClient())
layerClient(redis5.createCluster({ rootNodes: [] }))
layerClient(redis5.createSentinel({ name: "main", sentinelRootNodes: [] }))
layerClient(new Redis())
layerClient(new Cluster([]))
layerClient(new ioredis5.Redis())
layerClient(new ioredis5.Cluster([]))
layerClient(new iovalkey.Redis())
layerClient(new iovalkey.Cluster([]))
// @ts-expect-error A pool cannot subscribe.
layerClient(createClientPool())
// @ts-expect-error Version 4 is too old.
layerClient(redis4.createClient())
// @ts-expect-error A URL is not a client.
layerClient("redis://127.0.0.1")

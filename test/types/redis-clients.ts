// The real clients fit the structural types, and other things do not.
import { layerClient } from "effect-batchloader/redis"
import { Cluster, Redis } from "ioredis"
import { createClient, createCluster } from "redis"

layerClient(createClient())
layerClient(createClient({ RESP: 2, keyPrefix: "app:" }))
layerClient(new Redis())
layerClient(new Cluster([]))
// @ts-expect-error Clusters work through ioredis only.
layerClient(createCluster({ rootNodes: [] }))
// @ts-expect-error A URL is not a client.
layerClient("redis://127.0.0.1")

// Every client that the manual lists, over each kind of deployment. Each is closed when its test ends.
import { once } from "node:events"
import { createKeyv } from "@keyv/redis"
import * as ioredis6 from "ioredis"
import * as ioredis5 from "ioredis-5"
import * as iovalkey from "iovalkey"
import * as redis6 from "redis"
import * as redis5 from "redis-5"
import { expect, onTestFinished } from "vitest"
import { startRedis, startSentinel } from "../support/redis-server.mjs"
import { eventually } from "./cache-support.ts"

const host = "127.0.0.1"
const addresses = (servers) => servers.map(({ port }) => ({ host, port }))

const ioFamily = ({ Cluster, Redis }) => {
  const ready = async (client) => {
    onTestFinished(() => client.disconnect())
    await once(
      client.on("error", () => {}),
      "ready"
    )
    return client
  }
  return {
    single: ({ port }, options = {}) => ready(new Redis({ host, port, ...options })),
    cluster: ({ servers }, options = {}) =>
      ready(new Cluster(addresses(servers), { slotsRefreshTimeout: 20_000, ...options })),
    sentinel: ({ sentinels }, options = {}) =>
      ready(new Redis({ name: "main", sentinels: addresses(sentinels), failoverDetector: true, ...options }))
  }
}

const nodeFamily = ({ createClient, createCluster, createSentinel }) => {
  const ready = async (client) => {
    onTestFinished(() => (client.isOpen ? client.destroy() : undefined))
    await client.on("error", () => {}).connect()
    return client
  }
  return {
    single: ({ url }, options = {}) => ready(createClient({ url, ...options })),
    cluster: ({ servers }, options = {}) =>
      ready(createCluster({ rootNodes: servers.map(({ url }) => ({ url })), ...options })),
    sentinel: ({ sentinels }, options = {}) =>
      ready(createSentinel({ name: "main", sentinelRootNodes: addresses(sentinels), ...options }))
  }
}

export const PACKAGES = {
  "node-redis 6": nodeFamily(redis6),
  "node-redis 5": nodeFamily(redis5),
  "ioredis 6": ioFamily(ioredis6),
  "ioredis 5": ioFamily(ioredis5),
  iovalkey: ioFamily(iovalkey)
}

export const closing = (keyv) => (onTestFinished(() => keyv.store.disconnect(true)), keyv)

/** A Keyv over Redis, set up as the manual says. */
export const keyvOver = ({ url }, options = {}) =>
  closing(createKeyv(url, { namespace: "app", throwOnErrors: true, ...options }))

export const adminOf = ({ url }) => new ioredis6.Redis(url).on("error", () => {})

/** Starts a replica, and waits until its master counts it. */
export const startReplica = async (master, args = []) => {
  const admin = adminOf(master)
  await admin.config("SET", "repl-diskless-sync-delay", "0")
  const replica = await startRedis(["--replicaof", host, String(master.port), ...args])
  await eventually(async () => expect(await admin.info("replication")).toContain(`port=${replica.port},state=online`))
  admin.disconnect()
  return replica
}

/** A master named "main", its replicas, and Sentinels that know them and each other. */
export const startSentinels = async ({ count = 3, downAfter = 1000, replicaCount = 1 } = {}) => {
  const master = await startRedis()
  const replicas = await Promise.all(Array.from({ length: replicaCount }, () => startReplica(master)))
  const settings = [
    `sentinel monitor main ${host} ${master.port} ${Math.ceil((count + 1) / 2)}`,
    `sentinel down-after-milliseconds main ${downAfter}`,
    "sentinel failover-timeout main 4000"
  ]
  const sentinels = await Promise.all(Array.from({ length: count }, () => startSentinel(settings)))
  const admins = sentinels.map(adminOf)
  for (const admin of admins) {
    await eventually(async () => {
      const replies = await Promise.all(["SENTINELS", "REPLICAS"].map((what) => admin.call("SENTINEL", what, "main")))
      expect(replies[0]).toHaveLength(count - 1)
      expect(JSON.stringify(replies[1]).match(/"master-link-status"[,:]"ok"/g)).toHaveLength(replicaCount)
    })
  }
  return {
    master,
    replicas,
    sentinels,
    failover: () => eventually(() => admins[0].call("SENTINEL", "FAILOVER", "main")),
    masterPort: async () => Number((await admins[0].call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"))[1]),
    stop: () => {
      for (const admin of admins) admin.disconnect()
      return Promise.all([master, ...replicas, ...sentinels].map((server) => server.stop()))
    }
  }
}

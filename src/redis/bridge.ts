/** Effect's `Redis` service over a client that the user already has. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redis from "effect/persistence/Redis"
import * as Predicate from "effect/Predicate"
import * as Queue from "effect/Queue"
import { checkValue } from "../internal/support/options.ts"
import { aClient, type Driver, driverOf, isNodeRedis, type RedisClient, type Send } from "./clients.ts"

/** The `Redis` service, and what it does not tell about the client behind it. */
export interface Server {
  readonly redis: Redis.Redis["Service"]
  /** Goes before every key: the client's own prefix, unless the client adds that by itself. */
  readonly keyPrefix: string
  /** Goes before every channel: the client's own prefix, which no client adds to a channel. */
  readonly channelPrefix: string
  readonly isCluster: boolean
}

const attempt = <A>(call: () => Promise<A>) =>
  Effect.tryPromise({ try: call, catch: (cause) => new Redis.RedisError({ cause }) })

/** Scripts travel whole, so they work at once after a restart and on every node of a cluster, and keep their order. */
const connectionOf = (raw: Send): Redis.Connection => {
  // The service lets its caller name the type of a reply.
  const send = <A>(command: string, ...args: Array<string>) => attempt(() => raw(command, args) as Promise<A>)
  return {
    send,
    eval:
      (script) =>
      (...params) =>
        send("EVAL", script.lua, String(script.numberOfKeys(...params)), ...script.params(...params).map(String))
  }
}

/** Holds nothing at rest. Each `reserve` and `subscribe` opens a connection for its scope, and fails if that drops. */
const serviceOf = (driver: Driver): Redis.Redis["Service"] => {
  const open = (onLost: (cause: unknown) => void) =>
    Effect.tap(
      Effect.acquireRelease(
        Effect.sync(() => driver.line(onLost)),
        (line) => Effect.sync(line.close)
      ),
      (line) => attempt(line.connect)
    )
  return {
    ...connectionOf(driver.send),
    reserve: Effect.map(
      open(() => {}),
      (line) => connectionOf(line.send)
    ),
    subscribe: Effect.fnUntraced(function* (channel) {
      const queue = yield* Effect.acquireRelease(Queue.unbounded<Redis.RedisMessage, Redis.RedisError>(), (made) =>
        Queue.shutdown(made)
      )
      const onLost = (cause: unknown) => Queue.failCauseUnsafe(queue, Cause.fail(new Redis.RedisError({ cause })))
      const onMessage = (message: string) => void Queue.offerUnsafe(queue, { channel, message })
      yield* open(onLost).pipe(
        Effect.flatMap((line) => attempt(() => line.subscribe(channel, onMessage))),
        Effect.catch((error) => Queue.fail(queue, error))
      )
      return queue
    })
  }
}

const serverWith = (redis: Server["redis"], { addsPrefix, isCluster, keyPrefix }: Driver): Server => ({
  redis,
  keyPrefix: addsPrefix ? "" : keyPrefix,
  channelPrefix: keyPrefix,
  isCluster
})

const bridged = new WeakMap<Server["redis"], Server>()

/** The server behind a Promise user's client. There is nothing to close. Throws `InvalidOptions`. */
export const serverOf = (label: string, client: RedisClient): Server => {
  checkValue(label, "client", aClient, client)
  const driver = driverOf(client)
  const server = serverWith(serviceOf(driver), driver)
  bridged.set(server.redis, server)
  return server
}

/** `NodeRedis.layer` provides its client under this key, beside a `Redis` that ignores the client's `keyPrefix`. */
const NodeRedis = Context.Service<unknown>("@effect/platform-node/NodeRedis")

/** The server behind the `Redis` service, whoever provided it. */
export const currentServer: Effect.Effect<Server, never, Redis.Redis> = Effect.map(
  Effect.context<Redis.Redis>(),
  (context) => {
    const redis = Context.get(context, Redis.Redis)
    const known = bridged.get(redis)
    if (known !== undefined) return known
    const beside = Context.getOrUndefined(context, NodeRedis)
    return Predicate.hasProperty(beside, "client") && isNodeRedis(beside.client)
      ? serverWith(redis, driverOf(beside.client))
      : { redis, keyPrefix: "", channelPrefix: "", isCluster: false }
  }
)

/** Provides Effect's `Redis` service over a node-redis or ioredis client. You connect the client, and you close it. */
export const layerClient = (client: RedisClient): Layer.Layer<Redis.Redis> =>
  Layer.sync(Redis.Redis, () => serverOf("Redis layerClient", client).redis)

/** What differs between node-redis and ioredis. Their types are structural, so neither is a dependency. */
import * as Predicate from "effect/Predicate"
import { ruleWhere } from "../internal/support/options.ts"

/** A client from node-redis's `createClient`. */
export interface NodeRedisClient {
  readonly isPubSubActive: boolean
  readonly options?: { readonly keyPrefix?: Prefix | undefined; readonly socket?: object | undefined } | undefined
  sendCommand(args: Array<string>, options?: object): Promise<unknown>
  duplicate(overrides?: object): NodeRedisClient
  connect(): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  on(event: "error", listener: (error: unknown) => void): unknown
  destroy(): void
}

/** A `Redis` or a `Cluster` from ioredis. */
export interface IoRedisClient {
  readonly isCluster: boolean
  readonly options: { readonly keyPrefix?: Prefix | undefined }
  call(command: string, args: Array<string>): Promise<unknown>
  duplicate(...overrides: Array<object | undefined>): IoRedisClient
  connect(): Promise<unknown>
  subscribe(channel: string): Promise<unknown>
  on(event: "message", listener: (channel: string, message: string) => void): unknown
  on(event: "error" | "end", listener: (error?: unknown) => void): unknown
  disconnect(): void
}

/** A client that you made and will close. */
export type RedisClient = NodeRedisClient | IoRedisClient

/** A string or a Buffer. */
type Prefix = { toString(): string }

export type Send = (command: string, args: Array<string>) => Promise<unknown>

/** One more connection to the client's server. It does not reconnect, so that its user learns of every gap. */
export interface Line {
  readonly connect: () => Promise<unknown>
  readonly send: Send
  readonly subscribe: (channel: string, onMessage: (message: string) => void) => Promise<unknown>
  readonly close: () => void
}

export interface Driver {
  readonly send: Send
  readonly line: (onLost: (cause: unknown) => void) => Line
  readonly isCluster: boolean
  readonly keyPrefix: string
  /** Whether `send` puts `keyPrefix` before keys by itself. */
  readonly addsPrefix: boolean
}

const hasMethods = (value: unknown, ...names: Array<string>) =>
  names.every((name) => Predicate.hasProperty(value, name) && Predicate.isFunction(value[name]))

const isIoRedis = (value: unknown): value is IoRedisClient =>
  hasMethods(value, "call", "duplicate") && Predicate.hasProperty(value, "isCluster")

/** The cluster, pool and sentinel clients of node-redis send commands in other ways, and lack `isPubSubActive`. */
export const isNodeRedis = (value: unknown): value is NodeRedisClient =>
  hasMethods(value, "sendCommand", "duplicate", "destroy") && Predicate.hasProperty(value, "isPubSubActive")

export const aClient = ruleWhere(
  "a client from node-redis's createClient, or a Redis or Cluster from ioredis",
  Predicate.or(isIoRedis, isNodeRedis)
)

/** ioredis hangs the command on its errors, keys and values and all, and these errors are logged. */
export const withoutCommand = (cause: unknown): unknown =>
  cause instanceof Error && Predicate.hasProperty(cause, "command") ? new Error(cause.message) : cause

/** Replies come as strings even from a client that is set to give Buffers. */
const PLAIN_REPLIES = { typeMapping: {} }

const nodeRedisDriver = (client: NodeRedisClient): Driver => {
  const sendOn = (via: NodeRedisClient): Send => {
    return (command, args) => via.sendCommand([command, ...args], PLAIN_REPLIES)
  }
  return {
    send: sendOn(client),
    isCluster: false,
    keyPrefix: client.options?.keyPrefix?.toString() ?? "",
    addsPrefix: false,
    line: (onLost) => {
      // `destroy` does not reach a socket that is still connecting; a signal does.
      const abort = new AbortController()
      const socket = { ...client.options?.socket, reconnectStrategy: false, signal: abort.signal }
      const copy = client.duplicate({ socket })
      copy.on("error", onLost)
      return {
        connect: () => copy.connect(),
        send: sendOn(copy),
        subscribe: (channel, onMessage) => copy.subscribe(channel, onMessage),
        close: () => {
          try {
            copy.destroy()
          } catch {
            // Older releases throw when the connection has already ended.
          }
          abort.abort()
        }
      }
    }
  }
}

const ioRedisDriver = (client: IoRedisClient): Driver => {
  // ioredis knows where a command's keys are, and so its prefix and its node, by the name in lower case.
  const sendOn = (via: IoRedisClient): Send => {
    return (command, args) => via.call(command.toLowerCase(), args)
  }
  return {
    send: sendOn(client),
    isCluster: client.isCluster,
    keyPrefix: client.options.keyPrefix?.toString() ?? "",
    addsPrefix: true,
    line: (onLost) => {
      const common = { lazyConnect: true, enableOfflineQueue: true, enableAutoPipelining: false }
      // A blocking command is silent for longer than the user's deadlines for ordinary ones may allow.
      const patient = { commandTimeout: undefined, socketTimeout: undefined }
      const copy = client.isCluster
        ? client.duplicate([], { ...common, clusterRetryStrategy: () => null })
        : client.duplicate({ ...common, ...patient, retryStrategy: () => null })
      copy.on("error", onLost)
      copy.on("end", () => onLost(new Error("The connection to Redis ended")))
      return {
        connect: () => copy.connect(),
        send: sendOn(copy),
        subscribe: (channel, onMessage) => {
          copy.on("message", (_channel, message) => onMessage(message))
          return copy.subscribe(channel)
        },
        close: () => copy.disconnect()
      }
    }
  }
}

export const driverOf = (client: RedisClient): Driver =>
  isIoRedis(client) ? ioRedisDriver(client) : nodeRedisDriver(client)

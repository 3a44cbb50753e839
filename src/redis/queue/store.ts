/** The queue store on Redis Streams. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as DurableQueue from "../../DurableQueue.ts"
import { aPositiveDuration, aString, check, millisOr, table } from "../../internal/support/options.ts"
import { STORE_TIMEOUT } from "../../internal/queue/backend.ts"
import type { Server } from "../bridge.ts"
import { withoutCommand } from "../clients.ts"
import { escapePrefix, escapeText } from "../escape.ts"
import { KEY_NAMES, makeScripts, type Script } from "./scripts.ts"

/** The options of the queue store on Redis. */
export interface RedisQueueOptions {
  /** Goes before every key. `"batchloader"` by default. */
  readonly prefix?: string | undefined
  /** How long a queue waits for one answer from Redis. 10 seconds by default. */
  readonly timeout?: Duration.Input | undefined
}

/** How long one blocking read lasts. Its answer shows that the connection is alive. */
const BLOCK = 5000

/** JSON has no Infinity, and Redis takes neither fractions nor exponents where it counts. */
const count = (value: number) => Math.min(value, 2 ** 31 - 1)
const millis = (value: number) => Math.min(Math.ceil(value), 1e13)

/** Lua cannot tell an empty array from an empty object. */
type LuaArray<T> = Array<T> | Record<string, never>
const arrayOf = <T>(list: LuaArray<T>): Array<T> => (Array.isArray(list) ? list : [])

/** An entry's text, or all the fields of an entry in a format that this release does not know. */
type Payload = string | Array<string>
const textOf = (payload: Payload) => (typeof payload === "string" ? payload : JSON.stringify(payload))

interface Claimed {
  readonly ids: LuaArray<string>
  readonly payloads: LuaArray<Payload>
  /** "attempts limit" for each item, or none if they are fresh. A limit of 0 is no limit. */
  readonly states: LuaArray<string>
  readonly lapsed: boolean
}

const claimOf = (claimed: Claimed): DurableQueue.Claim => {
  const payloads = arrayOf(claimed.payloads)
  const states = arrayOf(claimed.states)
  const items = arrayOf(claimed.ids).map((id, index): DurableQueue.StoredItem => {
    const payload = payloads[index] ?? []
    const [attempts = 0, limit] = states[index]?.split(" ").map(Number) ?? []
    return { id, payload: textOf(payload), attempts, limit: limit || Infinity, foreign: typeof payload !== "string" }
  })
  return { items, lapsed: claimed.lapsed }
}

type Reason = Pick<DurableQueue.DeadLetter, "attempts" | "message" | "reason">

const watchOf = ({ pin }: Server, signal: string, timeout: number): DurableQueue.StoredQueue["watch"] =>
  Effect.map(Effect.timeout(pin(signal), timeout), (connection) => {
    let seen = "0-0"
    const change = Effect.gen(function* () {
      yield* connection.send("XREAD", "BLOCK", String(BLOCK), "STREAMS", signal, seen)
      // The reply of XREAD has another shape in each client and protocol; this one has not.
      const [latest] = yield* connection.send<Array<[id: string]>>("XREVRANGE", signal, "+", "-")
      seen = latest?.[0] ?? "0-0"
    })
    return Effect.timeout(change, BLOCK + timeout)
  })

/** Throws `InvalidOptions`. */
export const makeStore = (label: string, server: Server, options: RedisQueueOptions = {}): DurableQueue.Store => {
  check(label, table({ prefix: aString, timeout: aPositiveDuration }), options)
  const scripts = makeScripts()
  const timeout = millisOr(options.timeout, STORE_TIMEOUT)
  const prefix = server.keyPrefix + escapePrefix(options.prefix ?? "batchloader")

  const queue = (name: string): DurableQueue.StoredQueue => {
    // The braces put all keys of a queue in one slot of a cluster.
    const keyOf = (end: (typeof KEY_NAMES)[number]) => `${prefix}:{q1:${escapeText(name)}}:${end}`
    const keys = KEY_NAMES.map(keyOf)
    const run = <A>(script: Script, input: object) =>
      Effect.mapBoth(
        Effect.suspend(() => server.redis.eval(script)(keys, input)),
        { onFailure: ({ cause }) => withoutCommand(cause), onSuccess: (reply): A => JSON.parse(reply) }
      )
    // Lua's JSON parser refuses a lone surrogate, and text of any other shape is no id anyway.
    const clearDead = (ids: ReadonlyArray<string>, redrive: boolean) =>
      run<number>(scripts.clearDead, { ids: ids.filter((id) => /^\d{1,20}-\d{1,20}$/.test(id)), redrive })

    return {
      add: (payloads, capacity) =>
        Effect.map(
          run<{ ids: LuaArray<string>; used: number }>(scripts.add, {
            payloads,
            capacity: Math.min(capacity, Number.MAX_SAFE_INTEGER)
          }),
          ({ ids, used }) => ({ ids: arrayOf(ids), room: Math.max(0, capacity - used) })
        ),
      claim: ({ alone, lease, maxSize, minSize, token }) =>
        Effect.map(
          run<Claimed>(scripts.claim, {
            token,
            alone,
            lease: millis(lease),
            minSize: count(minSize),
            maxSize: count(maxSize)
          }),
          claimOf
        ),
      renew: (token, lease) => run(scripts.renew, { token, lease: millis(lease) }),
      settle: (token, { again, dead, done }) =>
        run(scripts.settle, {
          token,
          done,
          again: again.map(({ attempts, delay, id, limit }) => ({
            id,
            attempts,
            limit: limit === Infinity ? 0 : limit,
            delay: millis(delay)
          })),
          dead: dead.map(({ attempts, id, message, reason }) => ({
            id,
            reason: JSON.stringify({ reason, message, attempts } satisfies Reason)
          }))
        }),
      counts: Effect.map(
        run<Omit<DurableQueue.Counts, "nextIn"> & { nextIn?: number }>(scripts.counts, {}),
        (counts) => ({ ...counts, nextIn: counts.nextIn ?? Infinity })
      ),
      deadLetters: (offset, limit) =>
        Effect.map(
          run<LuaArray<{ id: string; diedAt: number; payload: Payload; reason: string }>>(scripts.deadLetters, {
            offset: count(offset),
            limit: count(limit)
          }),
          (letters) =>
            arrayOf(letters).map(({ diedAt, id, payload, reason }) => {
              const why: Reason = JSON.parse(reason)
              return { id, payload: textOf(payload), ...why, diedAt }
            })
        ),
      redrive: (ids) => clearDead(ids, true),
      discard: (ids) => clearDead(ids, false),
      watch: watchOf(server, keyOf("signal"), timeout)
    }
  }
  return { timeout, queue }
}

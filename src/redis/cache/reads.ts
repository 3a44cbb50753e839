/** Reading a namespace: one round trip if all keys are fresh, and a second to take leases on the others. */
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import type * as Cache from "../../Cache.ts"
import type { CacheError } from "../../Errors.ts"
import { openEntry } from "./entry.ts"
import { randomText, sideBySide } from "./evaluate.ts"
import { type Part, split } from "./layout.ts"
import type { Keep } from "./localTier.ts"
import type { Settings } from "./options.ts"
import type { Place } from "./place.ts"
import { CLAIM, READ } from "./scripts.ts"

/**
 * Stands in for a lease that Redis refused, as one that is full or read-only does. Hits are still served, and it is the
 * write that fails. No token is empty.
 */
export const REFUSED = ""

/** Matches no token, so what is written under it is quietly dropped. */
const VOID = "-"

type Reply = Array<string | number | null>

/** A key with no fresh entry. */
interface Miss<V> {
  readonly key: string
  readonly position: number
  readonly found: Cache.Entry<V> | "corrupt" | undefined
}

/** The time for which a claim keeps other processes waiting, as the scripts take it. */
export const holdOf = ({ singleFlight }: Settings): string => String(Math.ceil(singleFlight?.wait ?? 0))

const staleOf = <V>({ found }: Miss<V>) => (found === "corrupt" ? undefined : found)

class Reading<V> {
  readonly lookups: Array<Cache.Lookup<V>>
  corrupt = 0

  constructor(
    private readonly place: Place<V>,
    private readonly keep: Keep<V> | undefined,
    count: number
  ) {
    this.lookups = Array<Cache.Lookup<V>>(count)
  }

  /** A reply is bounded in bytes, so large values take more than one. */
  read(part: Part<string>): Effect.Effect<void, CacheError> {
    const { area, items, positions } = part
    const keys = [area.epoch]
    for (const key of items) keys.push(area.entry(key))
    const sentAt = this.place.host.clock.currentTimeMillisUnsafe()
    return Effect.flatMap(this.place.evaluate<Reply>(READ, keys, this.keep ? ["PTTL"] : []), (reply) => {
      const count = (reply.length - 2) / this.stride
      const misses = this.takeFresh(part, reply, count, sentAt)
      const claimed = misses.length === 0 ? Effect.void : this.claim(part, misses)
      if (count === items.length) return claimed
      return Effect.andThen(claimed, () =>
        this.read({ area, items: items.slice(count), positions: positions.slice(count) })
      )
    })
  }

  /** The parts of a reply for each key. */
  private get stride(): number {
    return this.keep === undefined ? 1 : 2
  }

  /** Times are counted from before the command was sent, so they end no later here than they do in Redis. */
  private takeFresh({ items, positions }: Part<string>, reply: Reply, count: number, sentAt: number): Array<Miss<V>> {
    const { keep, lookups, place, stride } = this
    const epoch = reply[1] ? `${reply[1]}:` : undefined
    const skew = sentAt - Number(reply[0])
    const misses: Array<Miss<V>> = []
    for (let index = 0; index < count; index++) {
      const stored = reply[2 + index * stride]
      const found = typeof stored === "string" ? openEntry(stored, epoch, place.codec, skew) : undefined
      if (typeof found === "object" && found.freshUntil > sentAt) {
        lookups[positions[index]!] = { entry: found }
        if (keep === undefined) continue
        const left = Number(reply[3 + index * stride])
        keep(items[index]!, found.value, Math.min(found.freshUntil, left === -1 ? Infinity : sentAt + left))
      } else {
        if (found === "corrupt") this.corrupt++
        misses.push({ key: items[index]!, position: positions[index]!, found })
      }
    }
    return misses
  }

  private claim({ area }: Part<string>, misses: Array<Miss<V>>): Effect.Effect<void> {
    const { lookups, place } = this
    const { singleFlight } = place.settings
    const heldElsewhere = singleFlight && { retryIn: singleFlight.poll, giveUpAfter: 2 * singleFlight.wait }
    const keys = [area.epoch, ...area.pairs(misses.map(({ key }) => key))]
    const marks = misses.map(({ found }) => (found === "corrupt" ? "x" : ".")).join("")
    const sentAt = place.host.clock.currentTimeMillisUnsafe()
    return Effect.match(place.evaluate<Array<string>>(CLAIM, keys, [randomText(), holdOf(place.settings), marks]), {
      onFailure: (error) => {
        place.refusal = error
        for (const miss of misses) lookups[miss.position] = { entry: staleOf(miss), lease: REFUSED }
      },
      onSuccess: ([epoch, now, ...outcomes]) => {
        misses.forEach((miss, index) => {
          const [mark, rest] = [outcomes[index]![0], outcomes[index]!.slice(1)]
          if (mark === "=") {
            const entry = openEntry(rest, `${epoch}:`, place.codec, sentAt - Number(now))
            lookups[miss.position] = typeof entry === "object" ? { entry } : { lease: VOID }
          } else {
            const held = mark === "-" ? heldElsewhere : undefined
            lookups[miss.position] = { entry: staleOf(miss), lease: rest, heldElsewhere: held }
          }
        })
      }
    })
  }
}

export const read = <V>(
  place: Place<V>,
  keys: ReadonlyArray<string>
): Effect.Effect<Array<Cache.Lookup<V>>, CacheError> => {
  const readAll = (keep?: Keep<V>) => {
    const reading = new Reading(place, keep, keys.length)
    const reads = sideBySide(split(place.areas, keys, identity), (part) => reading.read(part))
    return Effect.flatMap(reads, () =>
      Effect.as(place.warnings.undecodable(place.label, reading.corrupt), reading.lookups)
    )
  }
  return place.copies?.watching(readAll) ?? Effect.suspend(readAll)
}

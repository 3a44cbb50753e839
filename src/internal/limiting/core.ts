/** The one implementation of limits: who may start, and when. */
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import type { BatchError } from "../../Errors.ts"
import type * as Limiter from "../../Limiter.ts"
import * as errors from "../support/errors.ts"
import type { Cancel, Host } from "../runtime/host.ts"
import { type Link, List } from "../support/list.ts"
import {
  aCount,
  aDuration,
  aPositiveDuration,
  checkValue,
  millisOf,
  millisOr,
  nested,
  table
} from "../support/options.ts"
import { Pace } from "./quota.ts"

export const limitRules = {
  concurrency: aCount,
  rate: nested(table({ limit: aCount, per: aPositiveDuration }, "limit", "per")),
  gap: aDuration,
  timeout: aPositiveDuration,
  maxWait: aDuration
}

export const DEFAULT_TIMEOUT = 60_000

/** A place in the line, and then the right to run. */
export class Turn implements Link {
  prev: this | undefined = undefined
  next: this | undefined = undefined
  /** Only `LimiterCore` changes this. */
  state: "new" | "waiting" | "running" | "over" = "new"

  /** @param refuse Called in place of `begin` when the limiter is closed. */
  constructor(
    readonly begin: () => void,
    readonly refuse: (error: BatchError) => void
  ) {}
}

/** Hands out turns, first come first served. A turn that is given up before it begins costs nothing. */
export class LimiterCore {
  /** The two deadlines, in milliseconds, which those who take turns enforce. `undefined` means no timer at all. */
  readonly timeout: number | undefined
  readonly maxWait: number
  running = 0
  private readonly line = new List<Turn>()
  private concurrency: number
  private readonly permits: Semaphore.Semaphore
  private readonly pace: Pace | undefined
  private admitting = false
  private cancelPause: Cancel | undefined = undefined
  private closed = false

  constructor(
    private readonly host: Host,
    readonly label: string,
    options: Limiter.Options,
    defaultTimeout: number | undefined
  ) {
    const gap = millisOr(options.gap, 0)
    const rate = options.rate && { limit: options.rate.limit, per: millisOf(options.rate.per) }
    this.timeout = millisOr(options.timeout, defaultTimeout)
    this.maxWait = millisOr(options.maxWait, defaultTimeout ?? Infinity)
    // A pause between one end and the next start means little unless the calls take turns.
    this.concurrency = options.concurrency ?? (gap > 0 ? 1 : Infinity)
    this.permits = Semaphore.makeUnsafe(this.concurrency)
    this.pace = rate !== undefined || gap > 0 ? new Pace(rate, gap) : undefined
  }

  get stats(): Limiter.Stats {
    return { waiting: this.line.size, running: this.running, idle: this.line.size + this.running === 0 }
  }

  /** The turn may begin before this returns. */
  request(turn: Turn): void {
    if (this.closed) {
      turn.state = "over"
      return turn.refuse(errors.closed(this.label))
    }
    turn.state = "waiting"
    this.line.push(turn)
    this.admit()
  }

  /** Gives up a turn, whether it waits or runs. */
  end(turn: Turn): void {
    const state = turn.state
    turn.state = "over"
    if (state === "running") {
      this.running--
      this.pace?.ended(this.host.now())
      this.host.fork(this.permits.release(1))
    } else if (state === "waiting") {
      this.line.remove(turn)
      if (this.line.size > 0) return
      this.cancelPause?.()
      this.cancelPause = undefined
    }
  }

  /** Throws `InvalidOptions`. Lowering it interrupts nothing. */
  setConcurrency(concurrency: number): void {
    checkValue(this.label, "concurrency", aCount, concurrency)
    this.concurrency = concurrency
    this.host.fork(this.permits.resize(concurrency))
  }

  close(): void {
    this.closed = true
    for (let turn = this.line.first; turn !== undefined; turn = this.line.first) {
      this.end(turn)
      turn.refuse(errors.closed(this.label))
    }
  }

  /** One fiber takes permits for the whole line, and lives only while somebody waits. */
  private admit(): void {
    if (this.admitting || this.cancelPause !== undefined) return
    this.admitting = true
    this.host.fork(this.admitNext())
  }

  private admitNext(): Effect.Effect<unknown> {
    return Effect.flatMap(this.permits.take(1), () => {
      // The fiber may have given way with the permit in hand, while the concurrency was lowered.
      if (this.running >= this.concurrency) return Effect.andThen(this.permits.release(1), this.admitNext())
      const delay = this.line.size === 0 ? 0 : (this.pace?.delay(this.host.now()) ?? 0)
      const turn = delay > 0 ? undefined : this.line.shift()
      if (turn === undefined) {
        this.admitting = false
        if (delay > 0) this.pause(delay)
        return this.permits.release(1)
      }
      turn.state = "running"
      this.running++
      turn.begin()
      // Counted once the call is under way, so that the rate holds by the clock that the call itself reads.
      this.pace?.started(this.host.now())
      this.admitting = this.line.size > 0
      return this.admitting ? this.admitNext() : Effect.void
    })
  }

  private pause(millis: number): void {
    this.cancelPause = this.host.after(millis, () => {
      this.cancelPause = undefined
      this.admit()
    })
  }
}

import * as Exit from "effect/Exit"
import type { BatchError } from "../../Errors.ts"
import type { Waiter, Waitable } from "../runtime/waiter.ts"
import * as errors from "../support/errors.ts"
import { idOf } from "../support/key.ts"
import { type Link, List } from "../support/list.ts"
import { invalid } from "../support/options.ts"
import type { Arrival, Entry } from "./batch.ts"
import type { Settings } from "./settings.ts"

/** The engine, as its intake sees it. */
export interface Acceptor<I, A, E> {
  /** Entries that are accepted and not running. */
  readonly waiting: number
  accept(entry: Entry<I, A, E>): void
  /** Gives an entry its outcome, wherever it is. */
  finish(entry: Entry<I, A, E>, exit: Exit.Exit<never, BatchError>): void
  /** Takes an entry out to make room. It runs no code of a caller's. */
  drop(entry: Entry<I, A, E>, exit: Exit.Exit<never, BatchError>): void
}

/** A `submit`, `push` or `pushAll` that waits for room. */
interface Producer<I, A, E> extends Link {
  readonly entries: ReadonlyArray<Entry<I, A, E>>
  /** How many of the entries have gone in. */
  admitted: number
  /** The caller of a push. A submitted entry has its own. */
  readonly pusher: Waiter<void, BatchError> | undefined
}

const REFUSED: Waitable = { release: () => {} }

/** The door of the engine: measures each item, and applies `capacity` and `overflow`. */
export class Intake<I, A, E> {
  private readonly producers = new List<Producer<I, A, E>>()
  /** Kept for `dropOldest` alone. */
  private readonly arrivals: List<Arrival<I, A, E>> | undefined
  /** Built once, as a flood would otherwise capture a stack trace for each item. */
  private overloaded: Exit.Exit<never, BatchError> | undefined = undefined

  constructor(
    private readonly settings: Settings<I, A, E>,
    private readonly engine: Acceptor<I, A, E>
  ) {
    this.arrivals = settings.overflow === "dropOldest" ? new List() : undefined
  }

  get isBlocked(): boolean {
    return this.producers.size > 0
  }

  submit(entry: Entry<I, A, E>, caller: Waiter<A, E | BatchError>): void {
    caller.waitingOn = entry
    if (this.mustWait()) this.block([entry], 0, caller, undefined)
    else this.admit(entry)
  }

  /** With `"fail"`, all go in or none does. */
  push(entries: ReadonlyArray<Entry<I, A, E>>, pusher: Waiter<void, BatchError>): void {
    const { capacity, overflow } = this.settings
    if (overflow === "fail" && entries.length > 0 && this.engine.waiting + entries.length > capacity) {
      return pusher.settle(this.overload(entries.length))
    }
    let admitted = 0
    for (const entry of entries) {
      if (this.mustWait()) return this.block(entries, admitted, pusher, pusher)
      this.admit(entry)
      admitted++
    }
    pusher.settle(Exit.void)
  }

  /** Lets waiting producers in, in order, while there is room. */
  admitBlocked(): void {
    for (let first = this.producers.first; first !== undefined && this.hasRoom(); first = this.producers.first) {
      const entry = first.entries[first.admitted++]
      const isLast = first.admitted >= first.entries.length
      if (isLast) this.producers.remove(first)
      if (entry?.caller !== undefined) entry.caller.waitingOn = entry
      if (isLast && first.pusher !== undefined) first.pusher.waitingOn = undefined
      if (entry !== undefined) this.admit(entry)
      if (isLast) first.pusher?.settle(Exit.void)
    }
  }

  /** Fails the producers that wait at this moment. */
  refuseBlocked(exit: Exit.Exit<never, BatchError>): void {
    const callers = this.producers.toArray().flatMap((producer) => {
      this.unblock(producer, () => exit)
      return producer.pusher ?? producer.entries[0]?.caller ?? []
    })
    // All are out before any is told, as one that is told may make room, or make another leave.
    for (const caller of callers) caller.waitingOn = REFUSED
    for (const caller of callers) if (caller.waitingOn === REFUSED) caller.settle(exit)
  }

  /** The entry has started or ended, so it cannot be dropped any more. */
  forget({ extras }: Entry<I, A, E>): void {
    if (extras?.arrival === undefined) return
    this.arrivals?.remove(extras.arrival)
    extras.arrival = undefined
  }

  private hasRoom(): boolean {
    return this.engine.waiting < this.settings.capacity
  }

  private mustWait(): boolean {
    return this.settings.overflow === "wait" && (this.producers.size > 0 || !this.hasRoom())
  }

  private block(
    entries: ReadonlyArray<Entry<I, A, E>>,
    admitted: number,
    caller: Waiter<never, never>,
    pusher: Waiter<void, BatchError> | undefined
  ): void {
    const producer: Producer<I, A, E> = { prev: undefined, next: undefined, entries, admitted, pusher }
    this.producers.push(producer)
    caller.waitingOn = {
      release: () => this.unblock(producer, () => Exit.fail(errors.cancelled(this.settings.label, "pushAll was left")))
    }
  }

  /** The caller of a `pushAll` that went in by half cannot know where it stopped, so the rest goes to `onError`. */
  private unblock(producer: Producer<I, A, E>, why: () => Exit.Exit<never, BatchError>): void {
    this.producers.remove(producer)
    if (producer.admitted === 0) return
    const exit = why()
    for (const entry of producer.entries.slice(producer.admitted)) this.engine.finish(entry, exit)
  }

  private admit(entry: Entry<I, A, E>): void {
    const refusal = this.measure(entry)
    if (refusal !== undefined) return this.engine.finish(entry, refusal)
    const isFull = !this.hasRoom()
    const oldest = isFull ? this.arrivals?.first?.entry : undefined
    if (isFull && oldest === undefined) return this.engine.finish(entry, this.overload(1))
    if (this.arrivals !== undefined) {
      this.arrivals.push((entry.extra().arrival = { prev: undefined, next: undefined, entry }))
    }
    this.engine.accept(entry)
    if (oldest !== undefined) this.engine.drop(oldest, this.overload(1))
  }

  private measure(entry: Entry<I, A, E>): Exit.Exit<never, BatchError> | undefined {
    const { label, maxWeight, partition, weigh } = this.settings
    try {
      if (partition !== undefined) {
        const value = partition(entry.item)
        entry.extra().partition = { id: idOf(label, value), value }
      }
      if (weigh === undefined) return undefined
      const weight: unknown = weigh(entry.item)
      if (typeof weight !== "number" || !(weight >= 0)) {
        const got = typeof weight === "number" ? weight : typeof weight
        throw invalid(label, "weight.of", `one that gave ${got}`, "a function that gives a number from 0")
      }
      entry.extra().weight = weight
      return weight > maxWeight ? Exit.fail(errors.tooHeavy(label, weight, maxWeight)) : undefined
    } catch (defect) {
      return Exit.die(defect)
    }
  }

  private overload(items: number): Exit.Exit<never, BatchError> {
    this.settings.meter?.count("drops", items)
    return (this.overloaded ??= Exit.fail(errors.overloaded(this.settings.label, this.settings.capacity)))
  }
}

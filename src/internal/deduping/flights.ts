/** The one implementation of deduplication: all who ask for a key while it is being fetched share one flight. */
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import { Waiter, type Waitable } from "../runtime/waiter.ts"
import * as errors from "../support/errors.ts"
import { isInside } from "../runtime/execution.ts"
import type { KeyId } from "../support/key.ts"
import { getOrCreate } from "../support/getOrCreate.ts"
import type { BatchError } from "../../Errors.ts"

/** One execution for a key. It is a seat for its callers, and itself the one caller of the work that they share. */
export class Flight<A, E> extends Waiter<A, E | BatchError> implements Waitable {
  override waitingOn: Waitable | undefined = undefined
  /** Only `Flights` changes this. An outdated flight answers those it has; nobody joins it and nothing stores it. */
  state: "current" | "outdated" | "over" = "current"
  /** Its callers, in order. Most flights have only one, and never need the set. */
  private first: Waiter<A, E | BatchError> | undefined = undefined
  private others: Set<Waiter<A, E | BatchError>> | undefined = undefined

  constructor(
    private readonly flights: Flights<A, E>,
    readonly id: KeyId
  ) {
    super()
  }

  /** Its work has not begun, so whatever it reads will be newer than this moment. */
  get isUnsent(): boolean {
    return this.waitingOn !== undefined && this.waitingOn.work === undefined
  }

  add(caller: Waiter<A, E | BatchError>): void {
    if (this.first?.adopt(caller) === true) return
    if (this.first === undefined && this.others === undefined) this.first = caller
    else (this.others ??= new Set()).add(caller)
    caller.waitingOn = this
  }

  release(caller: Waiter<A, E | BatchError>): void {
    if (caller === this.first) this.first = undefined
    else this.others?.delete(caller)
    if (this.first === undefined && !this.others?.size && this.state !== "over") this.abandon()
  }

  override addSpans(spans: Set<Tracer.AnySpan>, most: number): void {
    this.first?.addSpans(spans, most)
    for (const caller of this.others ?? []) {
      if (spans.size >= most) return
      caller.addSpans(spans, most)
    }
  }

  /** Answers all its callers. Whoever asks for the key from here on, even one of them, starts a new flight. */
  deliver(exit: Exit.Exit<A, E | BatchError>): void {
    this.flights.remove(this)
    const { first, others } = this
    this.first = undefined
    first?.settle(exit)
    if (others === undefined) return
    for (const caller of others) {
      others.delete(caller)
      caller.settle(exit)
    }
  }

  protected answer(exit: Exit.Exit<A, E | BatchError>): void {
    this.deliver(exit)
  }

  /** Nobody waits for its work any more. */
  protected abandon(): void {
    this.flights.remove(this)
    this.leave()
  }
}

/** How many finished flights a table may hold however few are current, so that a small one is seldom swept. */
const SLACK = 64

/** The flights of one service. */
export class Flights<A, E, F extends Flight<A, E> = Flight<A, E>> {
  /**
   * The latest flight of each key, current or not. A deletion from a large Map costs more than all else in a load, so
   * flights that are no longer current stay until they are the majority, or until no flight is.
   */
  private latest = new Map<KeyId, F>()
  private currentCount = 0
  private outdated: Map<KeyId, Set<Flight<A, E>>> | undefined = undefined

  /** @param group Holds this table whenever it has a current flight, and so keeps no idle service alive. */
  constructor(
    private readonly label: string,
    private readonly group?: Set<Outdatable>
  ) {}

  get size(): number {
    return this.currentCount + (this.outdated?.size ?? 0)
  }

  get(id: KeyId): F | undefined {
    const flight = this.latest.get(id)
    return flight?.state === "current" ? flight : undefined
  }

  /** Makes a new flight the current one for its key, with its first caller. Its work is started afterwards. */
  open(flight: F, caller: Waiter<A, E | BatchError>): F {
    if (this.currentCount++ === 0) this.group?.add(this)
    else if (this.latest.size > 2 * this.currentCount + SLACK) this.sweep()
    this.latest.set(flight.id, flight)
    flight.add(caller)
    return flight
  }

  /** Adds a caller to a flight, unless the flight's own work is what calls. */
  board(flight: F, caller: Waiter<A, E | BatchError>): void {
    if (isInside(caller, flight.waitingOn?.work)) caller.settle(Exit.fail(errors.cycle(this.label)))
    else flight.add(caller)
  }

  /**
   * Takes out every flight that still has callers, for one key or for all, so that they can be answered early. Nobody
   * can join one of them afterwards, not even a caller that has just been answered and asks again.
   */
  takeAll(id?: KeyId): Array<Flight<A, E>> {
    const outdated = id === undefined ? [...(this.outdated?.values() ?? [])] : [this.outdated?.get(id)]
    const flights = [...outdated.flatMap((set) => [...(set ?? [])]), ...this.current(id)]
    for (const flight of flights) this.remove(flight)
    return flights
  }

  /** Outdates the flight for one key, or for all. With `"sent"`, one whose work has not begun is spared. */
  outdate(id: KeyId | undefined, which: "sent" | "any"): void {
    for (const flight of this.current(id)) {
      if (which === "sent" && flight.isUnsent) continue
      this.remove(flight)
      flight.state = "outdated"
      getOrCreate((this.outdated ??= new Map()), flight.id, () => new Set<Flight<A, E>>()).add(flight)
    }
  }

  remove(flight: Flight<A, E>): void {
    if (flight.state === "current" && --this.currentCount === 0) {
      this.latest.clear()
      this.group?.delete(this)
    } else if (flight.state === "outdated") {
      const others = this.outdated?.get(flight.id)
      others?.delete(flight)
      if (others?.size === 0) this.outdated?.delete(flight.id)
    }
    flight.state = "over"
  }

  /** The current flight of one key, or those of all. */
  private current(id: KeyId | undefined): Array<F> {
    if (id === undefined) return [...this.sweep().values()]
    const flight = this.get(id)
    return flight === undefined ? [] : [flight]
  }

  private sweep(): Map<KeyId, F> {
    const current = new Map<KeyId, F>()
    for (const flight of this.latest.values()) if (flight.state === "current") current.set(flight.id, flight)
    return (this.latest = current)
  }
}

export type Outdatable = Pick<Flights<never, never>, "outdate">

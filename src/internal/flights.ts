/** The one implementation of deduplication: all who ask for a key while it is being fetched share one flight. */
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import { Caller, type Seat } from "./caller.ts"
import * as errors from "./errors.ts"
import { isInside } from "./execution.ts"
import type { KeyId } from "./key.ts"
import { List } from "./list.ts"
import { remembered } from "./remembered.ts"
import type { BatchError } from "../Errors.ts"

/** One execution for a key. It is a seat for its callers, and itself the one caller of the work that they share. */
export class Flight<A, E> extends Caller<A, E | BatchError> implements Seat {
  override prev: this | undefined = undefined
  override next: this | undefined = undefined
  override seat: Seat | undefined = undefined
  /** Only `Flights` changes this. An outdated flight answers those it has; nobody joins it and nothing stores it. */
  state: "current" | "outdated" | "over" = "current"
  private readonly callers = new List<Caller<A, E | BatchError>>()

  constructor(
    private readonly flights: Flights<A, E>,
    readonly id: KeyId
  ) {
    super()
  }

  /** Its work has not begun, so whatever it reads will be newer than this moment. */
  get isUnsent(): boolean {
    return this.seat !== undefined && this.seat.work === undefined
  }

  add(caller: Caller<A, E | BatchError>): void {
    if (this.callers.first?.adopt(caller) === true) return
    this.callers.push(caller)
    caller.seat = this
  }

  release(caller: Caller<A, E | BatchError>): void {
    this.callers.remove(caller)
    if (this.callers.size === 0 && this.state !== "over") this.abandon()
  }

  override addSpans(spans: Set<Tracer.AnySpan>, most: number): void {
    for (let caller = this.callers.first; caller !== undefined && spans.size < most; caller = caller.next) {
      caller.addSpans(spans, most)
    }
  }

  /** Answers all its callers. Whoever asks for the key from here on, even one of them, starts a new flight. */
  deliver(exit: Exit.Exit<A, E | BatchError>): void {
    this.flights.remove(this)
    for (let caller = this.callers.shift(); caller !== undefined; caller = this.callers.shift()) caller.settle(exit)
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

/** The flights of one service. */
export class Flights<A, E, F extends Flight<A, E> = Flight<A, E>> {
  private readonly current = new Map<KeyId, F>()
  private outdated: Map<KeyId, Set<Flight<A, E>>> | undefined = undefined

  /** @param group Holds this table whenever it has a current flight, and so keeps no idle service alive. */
  constructor(
    private readonly label: string,
    private readonly group?: Set<Outdatable>
  ) {}

  get size(): number {
    return this.current.size + (this.outdated?.size ?? 0)
  }

  get(id: KeyId): F | undefined {
    return this.current.get(id)
  }

  /** Makes a new flight the current one for its key, with its first caller. Its work is started afterwards. */
  open(flight: F, caller: Caller<A, E | BatchError>): F {
    if (this.current.size === 0) this.group?.add(this)
    this.current.set(flight.id, flight)
    flight.add(caller)
    return flight
  }

  /** Adds a caller to a flight, unless the flight's own work is what calls. */
  board(flight: F, caller: Caller<A, E | BatchError>): void {
    if (isInside(caller, flight.seat?.work)) caller.settle(Exit.fail(errors.cycle(this.label)))
    else flight.add(caller)
  }

  /**
   * Takes out every flight that still has callers, for one key or for all, so that they can be answered early. Nobody
   * can join one of them afterwards, not even a caller that has just been answered and asks again.
   */
  takeAll(id?: KeyId): Array<Flight<A, E>> {
    const current = id === undefined ? [...this.current.values()] : [this.current.get(id)]
    const outdated = id === undefined ? [...(this.outdated?.values() ?? [])] : [this.outdated?.get(id)]
    const flights = [...outdated.flatMap((set) => [...(set ?? [])]), ...current].filter(
      (flight) => flight !== undefined
    )
    for (const flight of flights) this.remove(flight)
    return flights
  }

  /** Outdates the flight for one key, or for all. With `"sent"`, one whose work has not begun is spared. */
  outdate(id: KeyId | undefined, which: "sent" | "any"): void {
    for (const flight of id === undefined ? [...this.current.values()] : [this.current.get(id)]) {
      if (flight === undefined || (which === "sent" && flight.isUnsent)) continue
      this.remove(flight)
      flight.state = "outdated"
      remembered((this.outdated ??= new Map()), flight.id, () => new Set<Flight<A, E>>()).add(flight)
    }
  }

  remove(flight: Flight<A, E>): void {
    if (flight.state === "current") {
      this.current.delete(flight.id)
      if (this.current.size === 0) this.group?.delete(this)
    } else if (flight.state === "outdated") {
      const others = this.outdated?.get(flight.id)
      others?.delete(flight)
      if (others?.size === 0) this.outdated?.delete(flight.id)
    }
    flight.state = "over"
  }
}

export type Outdatable = Pick<Flights<never, never>, "outdate">

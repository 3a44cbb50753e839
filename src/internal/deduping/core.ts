import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Dedupe from "../../Dedupe.ts"
import type { BatchError } from "../../Errors.ts"
import { type Waiter, waitFor } from "../runtime/waiter.ts"
import * as errors from "../support/errors.ts"
import { Execution, type Running } from "../runtime/execution.ts"
import { Flight, Flights } from "./flights.ts"
import type { Host } from "../runtime/host.ts"
import { idOf, type KeyId } from "../support/key.ts"
import { aFunction, aPositiveDuration, aString, check, millisOr, table } from "../support/options.ts"
import { type Meter, meterFor } from "../runtime/telemetry.ts"
import { DEFAULT_TIMEOUT } from "../limiting/core.ts"

const dedupeOptions = table({ run: aFunction, name: aString, key: aFunction, timeout: aPositiveDuration }, "run")

/** The inside of a Dedupe: each flight is one execution of `run`, which starts before `join` returns. */
export class DedupeCore<I, A, E> {
  readonly label: string
  private readonly flights: Flights<A, E>
  private readonly meter: Meter
  private readonly timeout: number
  private readonly key: ((input: I) => unknown) | undefined
  private closed: Exit.Exit<never, BatchError> | undefined = undefined
  private running = 0
  private deduped = 0
  private closer: Waiter<void, never> | undefined = undefined

  /** Throws `InvalidOptions`. */
  constructor(
    private readonly host: Host,
    options: Omit<Dedupe.Options<I, A, E, never>, "run">,
    private readonly run: (input: I, running: Running) => Effect.Effect<A, E>
  ) {
    this.label = errors.labelOf("Dedupe", options?.name)
    check(this.label, dedupeOptions, options)
    this.flights = new Flights(this.label)
    this.meter = meterFor(host, options.name)
    this.timeout = millisOr(options.timeout, DEFAULT_TIMEOUT)
    this.key = options.key
  }

  get stats(): Dedupe.Stats {
    return { waiting: 0, running: this.running, idle: this.running === 0, deduped: this.deduped }
  }

  join(input: I, caller: Waiter<A, E | BatchError>): void {
    if (this.closed !== undefined) return caller.settle(this.closed)
    let id: KeyId
    try {
      id = this.identify(input)
    } catch (defect) {
      return caller.settle(Exit.die(defect))
    }
    const shared = this.flights.get(id)
    if (shared !== undefined) {
      this.deduped++
      this.meter.count("deduped", 1)
      return this.flights.board(shared, caller)
    }
    const flight = this.flights.open(new Flight(this.flights, id), caller)
    const execution = new Execution<A, E>(this.host, this.label, this.timeout, (exit) => {
      this.running--
      if (flight.waitingOn === execution) flight.settle(exit)
      if (this.running === 0) this.closer?.settle(Exit.void)
    })
    flight.waitingOn = execution
    this.running++
    execution.start(() => this.run(input, execution))
  }

  /** Throws for an input that has no key, as `extend` does. */
  forget(input: I): void {
    this.flights.outdate(this.identify(input), "any")
  }

  extend(input: I): void {
    const seat = this.flights.get(this.identify(input))?.waitingOn
    if (seat instanceof Execution) seat.restartDeadline()
  }

  cancel(error: BatchError): void {
    for (const flight of this.flights.takeAll()) {
      if (flight.waitingOn instanceof Execution) flight.waitingOn.stop(error)
      flight.deliver(Exit.fail(error))
    }
  }

  /** Cancels all, and waits for the interrupted executions to clean up. Their timeouts bound the wait. */
  close(): Effect.Effect<void> {
    return waitFor((caller) => {
      const error = errors.closed(this.label)
      this.closed = Exit.fail(error)
      this.cancel(error)
      if (this.running === 0) caller.settle(Exit.void)
      else this.closer = caller
    })
  }

  private identify(input: I): KeyId {
    const { key } = this
    return idOf(this.label, key === undefined ? input : key(input))
  }
}

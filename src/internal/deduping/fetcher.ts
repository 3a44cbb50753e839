import type { BatchError } from "../../Errors.ts"
import type { Engine } from "../batching/engine.ts"
import type { Waiter } from "../runtime/waiter.ts"
import { Flight, Flights, type Outdatable } from "./flights.ts"
import type { KeyId } from "../support/key.ts"

/** Dedupe, then Batcher: the way from a key that no cache could answer to its value. */
export class Fetcher<K, V, E> {
  readonly flights: Flights<V, E>
  readonly counts = { hits: 0, stale: 0, misses: 0, deduped: 0 }

  constructor(
    readonly engine: Engine<K, V, E>,
    group: Set<Outdatable> | undefined
  ) {
    this.flights = new Flights(engine.label, group)
  }

  fetch(id: KeyId, key: K, caller: Waiter<V, E | BatchError>): void {
    const shared = this.flights.get(id)
    if (shared !== undefined) return this.share(shared, caller)
    this.count("misses")
    this.start(new Flight(this.flights, id), key, caller)
  }

  share(flight: Flight<V, E>, caller: Waiter<V, E | BatchError>): void {
    this.count("deduped")
    this.flights.board(flight, caller)
  }

  start(flight: Flight<V, E>, key: K, caller: Waiter<V, E | BatchError>): void {
    this.engine.join(key, this.flights.open(flight, caller))
  }

  count(outcome: "hits" | "stale" | "misses" | "deduped"): void {
    this.counts[outcome]++
    this.engine.settings.meter?.count(outcome, 1)
  }
}

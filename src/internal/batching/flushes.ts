import * as Exit from "effect/Exit"
import type { FlushResult } from "../../Batcher.ts"
import { type Waiter, Relay } from "../runtime/waiter.ts"
import { type Link, List } from "../support/list.ts"

/** The items that were accepted between two flushes. */
export class Epoch implements Link {
  prev: this | undefined = undefined
  next: this | undefined = undefined
  pending = 0
  succeeded = 0
  failed = 0
  /** Set by the flush that ends the epoch. */
  flushes: Set<Waiter<FlushResult, never>> | undefined = undefined
}

export type Outcome = "succeeded" | "failed" | "left"

/**
 * Counts what became of the accepted items, for `flush`. An item costs the same however many flushes wait: a flush's
 * result is the outcomes of all epochs up to its own, less the outcomes that were known when it was called.
 */
export class Flushes {
  /** Accepted items with no outcome yet. */
  pending = 0
  private readonly epochs = new List<Epoch>()
  private readonly known = { succeeded: 0, failed: 0 }
  private readonly retired = { succeeded: 0, failed: 0 }

  accept(): Epoch {
    let epoch = this.epochs.last
    if (epoch === undefined || epoch.flushes !== undefined) this.epochs.push((epoch = new Epoch()))
    epoch.pending++
    this.pending++
    return epoch
  }

  record(epoch: Epoch, outcome: Outcome): void {
    epoch.pending--
    this.pending--
    if (outcome === "succeeded") {
      epoch.succeeded++
      this.known.succeeded++
    } else if (outcome === "failed") {
      epoch.failed++
      this.known.failed++
    }
  }

  /** Settles `caller` once every item accepted so far has an outcome. */
  wait(caller: Waiter<FlushResult, never>): void {
    const epoch = this.epochs.last
    if (epoch === undefined || this.pending === 0) return caller.settle(Exit.succeed({ succeeded: 0, failed: 0 }))
    const { failed, succeeded } = this.known
    const flushes = (epoch.flushes ??= new Set())
    const relay = new Relay<FlushResult, never>(caller, (exit) =>
      caller.settle(Exit.map(exit, (all) => ({ succeeded: all.succeeded - succeeded, failed: all.failed - failed })))
    )
    relay.waitingOn = { release: () => flushes.delete(relay) }
    flushes.add(relay)
  }

  /** Settles the flushes whose items all have an outcome. */
  wake(): void {
    for (let epoch = this.epochs.first; epoch?.pending === 0; epoch = this.epochs.first) {
      this.epochs.remove(epoch)
      this.retired.succeeded += epoch.succeeded
      this.retired.failed += epoch.failed
      const { flushes } = epoch
      if (flushes === undefined) continue
      const all = Exit.succeed({ ...this.retired })
      for (const flush of flushes) flush.settle(all)
    }
  }
}

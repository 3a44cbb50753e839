/** The records that move through the engine: an entry is one item, and a batch is the entries of one call of `run`. */
import type * as Tracer from "effect/Tracer"
import type { Batch as Facts, Trigger } from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import type { Waiter, Waitable } from "../runtime/waiter.ts"
import type { Execution } from "../runtime/execution.ts"
import type { Cancel } from "../runtime/host.ts"
import type { KeyId } from "../support/key.ts"
import type { Link } from "../support/list.ts"
import type { Epoch } from "./flushes.ts"
import type { Recovery } from "./recovery.ts"
import { type Placed, SparseList } from "../support/sparseList.ts"

export interface Partition {
  readonly id: KeyId
  readonly value: unknown
}

/** No key has this id, so a heartbeat takes no turn from a partition. */
export const NO_PARTITION: Partition = { id: "#", value: undefined }

/** An entry's place in the order of arrival across all batches. */
export interface Arrival<I, A, E> extends Link {
  readonly entry: Entry<I, A, E>
}

/** What only some entries need. It is apart so that the common entry stays small. */
class Extras<I, A, E> {
  partition = NO_PARTITION
  weight = 0
  /** When a caller joined a batch that was due already. Its `maxWait` counts from then. */
  joinedAt = -Infinity
  arrival: Arrival<I, A, E> | undefined = undefined
  /** The span that pushed the item. */
  span: Tracer.AnySpan | undefined = undefined
}

export class Entry<I, A, E> implements Placed, Waitable {
  place = 0
  /** The batch that holds it. Unset before it is accepted and after it has its outcome. */
  batch: Batch<I, A, E> | undefined = undefined
  /** Set while the ledger counts it. */
  epoch: Epoch | undefined = undefined
  extras: Extras<I, A, E> | undefined = undefined

  /** @param caller Unset for a pushed item. */
  constructor(
    readonly item: I,
    readonly caller: Waiter<A, E | BatchError> | undefined
  ) {}

  /** A call of `run` that is over still counts until the entry has its outcome or is queued to go again. */
  get work(): object | undefined {
    const { batch } = this
    return batch?.state === "ended" || batch?.state === "resting" ? batch : batch?.execution
  }

  get partition(): Partition {
    return this.extras?.partition ?? NO_PARTITION
  }

  get weight(): number {
    return this.extras?.weight ?? 0
  }

  extra(): Extras<I, A, E> {
    return (this.extras ??= new Extras())
  }

  /** An entry that is in no batch is about to get its outcome anyway. */
  release(): void {
    this.batch?.owner.withdraw(this)
  }
}

/**
 * - `open`: its window has not ended.
 * - `due`: it waits for a turn, and may still be filling.
 * - `running`: `run` has it.
 * - `ended`: `run` is over, and its entries are being answered.
 * - `resting`: its entries failed, and a `Recovery` holds them until they go again.
 */
type State = "open" | "due" | "running" | "ended" | "resting"

/** The engine, as its batches see it. */
export interface Owner<I, A, E> {
  /** The entry's caller has left. */
  withdraw(entry: Entry<I, A, E>): void
}

export class Batch<I, A, E> implements Link {
  prev: this | undefined = undefined
  next: this | undefined = undefined
  readonly entries = new SparseList<Entry<I, A, E>>()
  weight = 0
  trigger: Trigger = "window"
  attempt = 1
  dueAt = 0
  /** Stops the window of an open batch, or the `maxWait` timer of a due one. */
  cancelTimer: Cancel | undefined = undefined
  /** A due batch whose timer has no deadline, as it holds pushed items alone. */
  waitsForEver = false
  execution: Pick<Execution<never, never>, "stop"> | undefined = undefined
  recovery: Recovery<I, A, E> | undefined = undefined

  constructor(
    readonly owner: Owner<I, A, E>,
    readonly partition: Partition,
    public state: State,
    readonly openedAt: number
  ) {}

  get size(): number {
    return this.entries.size
  }

  /** A fresh object each time, as user code gets it. */
  facts(): Facts {
    return { partition: this.partition.value, attempt: this.attempt, trigger: this.trigger }
  }

  add(entry: Entry<I, A, E>): void {
    this.entries.push(entry)
    this.weight += entry.weight
    entry.batch = this
  }

  remove(entry: Entry<I, A, E>): void {
    this.entries.remove(entry)
    this.weight -= entry.weight
    entry.batch = undefined
  }

  stopTimer(): void {
    const cancel = this.cancelTimer
    this.cancelTimer = undefined
    cancel?.()
  }
}

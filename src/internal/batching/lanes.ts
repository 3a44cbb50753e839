import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type { KeyId } from "../support/key.ts"
import { List } from "../support/list.ts"
import type { Batch, Partition } from "./batch.ts"

/** The waiting batches of one partition. */
class Lane<I, A, E> {
  /** The batch that new items join, whether it is open or due. */
  filling: Batch<I, A, E> | undefined = undefined
  readonly due = new List<Batch<I, A, E>>()
  /** The last of the due batches that go again, which are at the front. */
  lastAgain: Batch<I, A, E> | undefined = undefined
  queued = false

  constructor(readonly id: KeyId) {}
}

/**
 * The order in which due batches start: first in first out within a partition, and the partitions by turns, so that a
 * busy one starves no other. A lane exists only while it has a batch or a place in the queue.
 */
export class Lanes<I, A, E> {
  dueCount = 0
  private readonly lanes = new Map<KeyId, Lane<I, A, E>>()
  private queue: Queue.Queue<Lane<I, A, E>> | undefined = undefined

  /** Made on first use, as a server builds many loaders for each request and uses few. */
  private get ready(): Queue.Queue<Lane<I, A, E>> {
    return (this.queue ??= Effect.runSync(Queue.unbounded()))
  }

  of({ id }: Partition): Lane<I, A, E> {
    let lane = this.lanes.get(id)
    if (lane === undefined) this.lanes.set(id, (lane = new Lane(id)))
    return lane
  }

  allDue(): Array<Batch<I, A, E>> {
    return [...this.lanes.values()].flatMap((lane) => lane.due.toArray())
  }

  /** A batch that goes again is older than those that have not run yet, and goes before them. */
  enqueue(batch: Batch<I, A, E>): void {
    const lane = this.of(batch.partition)
    if (batch.attempt === 1) lane.due.push(batch)
    else {
      lane.due.insertAfter(lane.lastAgain, batch)
      lane.lastAgain = batch
    }
    this.dueCount++
    this.place(lane)
  }

  /** The batch to start next. It stays in its lane until `remove`, and the lane goes to the back of the queue. */
  next(): Batch<I, A, E> | undefined {
    for (let lane = this.takeLane(); lane !== undefined; lane = this.takeLane()) {
      this.place(lane)
      if (lane.due.first !== undefined) return lane.due.first
    }
    return undefined
  }

  /** Takes out a batch that is open or due. */
  remove(batch: Batch<I, A, E>): void {
    const lane = this.of(batch.partition)
    if (lane.filling === batch) lane.filling = undefined
    if (batch.state === "due") {
      if (lane.lastAgain === batch) lane.lastAgain = batch.prev
      lane.due.remove(batch)
      this.dueCount--
    }
    this.place(lane)
    // A Queue cannot drop from its middle, so emptied lanes are swept out once they are the majority.
    const queued = Queue.sizeUnsafe(this.ready)
    if (queued <= 2 * this.dueCount) return
    for (let left = queued; left > 0; left--) {
      const swept = this.takeLane()
      if (swept !== undefined) this.place(swept)
    }
  }

  private takeLane(): Lane<I, A, E> | undefined {
    const taken = Queue.takeUnsafe(this.ready)
    if (taken?._tag !== "Success") return undefined
    taken.value.queued = false
    return taken.value
  }

  /** Queues a lane that has a due batch, and forgets one that has nothing. */
  private place(lane: Lane<I, A, E>): void {
    if (lane.queued) return
    if (lane.due.size > 0) lane.queued = Queue.offerUnsafe(this.ready, lane)
    else if (lane.filling === undefined) this.lanes.delete(lane.id)
  }
}

import type { Trigger } from "../../Batcher.ts"
import type { Host } from "../runtime/host.ts"
import { List } from "../support/list.ts"
import { Batch, type Entry, NO_PARTITION, type Owner } from "./batch.ts"
import { Lanes } from "./lanes.ts"
import type { Settings } from "./settings.ts"
import { type OpenBatch, type Outlet, startWindow, type Timing } from "./window.ts"

/** The engine, as its buffer sees it. */
export interface Dispatcher<I, A, E> extends Owner<I, A, E> {
  /** Starts what is due, now. */
  dispatch(): void
  /** Starts what is due, once the present caller has given way. */
  dispatchSoon(): void
  /** These callers have waited for `maxWait`. */
  expire(entries: Array<Entry<I, A, E>>): void
}

const hasCaller = (entry: { readonly caller: unknown }) => entry.caller !== undefined

/** Holds the entries that wait, cuts them into batches, and says which batch is next. It answers no caller itself. */
export class Buffer<I, A, E> implements Outlet {
  /** Entries in open and due batches. */
  size = 0
  readonly host: Host
  readonly label: string
  readonly timing: Timing
  private readonly lanes = new Lanes<I, A, E>()
  private readonly open = new List<Batch<I, A, E>>()
  /** Batches that became due since the last dispatch. Most start at once, and never need a `maxWait` timer. */
  private unwatched: Array<Batch<I, A, E>> = []

  constructor(
    private readonly settings: Settings<I, A, E>,
    private readonly dispatcher: Dispatcher<I, A, E>
  ) {
    this.host = settings.host
    this.label = settings.label
    this.timing = startWindow(settings.window, this)
  }

  get hasDue(): boolean {
    return this.lanes.dueCount > 0
  }

  batches(): Array<Batch<I, A, E>> {
    return this.lanes.allDue().concat(this.open.toArray())
  }

  add(entry: Entry<I, A, E>): void {
    const { maxSize, maxWeight } = this.settings
    const lane = this.lanes.of(entry.partition)
    if (lane.filling !== undefined && lane.filling.weight + entry.weight > maxWeight) {
      this.seal(lane.filling, "weight")
    }
    const isFirst = lane.filling === undefined
    const batch = (lane.filling ??= new Batch(this.dispatcher, entry.partition, "open", this.host.now()))
    if (isFirst) this.open.push(batch)
    batch.add(entry)
    this.size++
    if (batch.state === "due" && entry.caller !== undefined) {
      entry.extra().joinedAt = this.host.now()
      if (batch.waitsForEver) this.watch(batch)
    }
    if (batch.size >= maxSize) this.seal(batch, "size")
    else if (batch.weight >= maxWeight) this.seal(batch, "weight")
    else if (isFirst) batch.cancelTimer = this.timing.opened(batch)
    else if (batch.state === "open") this.timing.grew?.(batch)
  }

  /** Adds a batch whose entries go again. It takes no new items. */
  addWhole(batch: Batch<I, A, E>): void {
    this.size += batch.size
    this.enqueue(batch)
  }

  remove(entry: Entry<I, A, E>, batch: Batch<I, A, E>): void {
    batch.remove(entry)
    this.size--
    if (batch.size === 0) this.discard(batch)
  }

  /** Takes a batch out, with whatever it holds. */
  discard(batch: Batch<I, A, E>): void {
    this.size -= batch.size
    if (batch.state === "open") this.open.remove(batch)
    this.lanes.remove(batch)
    batch.state = "ended"
    batch.stopTimer()
  }

  /** Takes out the entries for the next call of `run`. */
  take(): Batch<I, A, E> | undefined {
    const batch = this.lanes.next()
    if (batch === undefined) return undefined
    const entry = batch.entries.first
    if (!this.settings.oneAtATime || batch.size < 2 || entry === undefined) {
      this.discard(batch)
      return batch
    }
    const single = new Batch(this.dispatcher, batch.partition, "ended", batch.openedAt)
    single.trigger = batch.trigger
    this.remove(entry, batch)
    single.add(entry)
    return single
  }

  /** Ends every window. */
  makeAllDue(trigger: Trigger): void {
    for (const batch of this.open.toArray()) this.makeDue(batch, trigger)
  }

  send(batches: ReadonlyArray<OpenBatch>): void {
    // A window hands back only what `opened` gave it.
    for (const batch of batches as ReadonlyArray<Batch<I, A, E>>) this.makeDue(batch, "window")
    this.dispatcher.dispatch()
  }

  heartbeat(): void {
    if (this.hasDue) return
    const batch = new Batch(this.dispatcher, NO_PARTITION, "due", this.host.now())
    batch.trigger = "heartbeat"
    this.enqueue(batch)
    this.dispatcher.dispatch()
  }

  /** Takes out a heartbeat that waits for its turn, and says whether there was one. */
  discardHeartbeat(): boolean {
    const batch = this.hasDue ? this.lanes.allDue().find(({ trigger }) => trigger === "heartbeat") : undefined
    if (batch !== undefined) this.discard(batch)
    return batch !== undefined
  }

  /** Starts the `maxWait` timers of the due batches that did not get a turn at once. */
  watchDue(): void {
    if (this.unwatched.length === 0) return
    const batches = this.unwatched
    this.unwatched = []
    for (const batch of batches) this.watch(batch)
  }

  private seal(batch: Batch<I, A, E>, trigger: Trigger): void {
    this.makeDue(batch, trigger)
    this.lanes.of(batch.partition).filling = undefined
    this.dispatcher.dispatchSoon()
  }

  private makeDue(batch: Batch<I, A, E>, trigger: Trigger): void {
    if (batch.state !== "open") return
    this.open.remove(batch)
    batch.trigger = trigger
    this.enqueue(batch)
    batch.stopTimer()
  }

  private enqueue(batch: Batch<I, A, E>): void {
    batch.state = "due"
    batch.dueAt = this.host.now()
    this.lanes.enqueue(batch)
    this.unwatched.push(batch)
  }

  /** One timer for a due batch, set for the caller that has waited longest. Callers are in order of arrival. */
  private watch(batch: Batch<I, A, E>): void {
    if (batch.state !== "due") return
    const deadlineOf = (entry: Entry<I, A, E>) =>
      Math.max(batch.dueAt, entry.extras?.joinedAt ?? -Infinity) + this.settings.turns.maxWait
    const eldest = batch.entries.find(hasCaller)
    const deadline = eldest === undefined ? Infinity : deadlineOf(eldest)
    batch.stopTimer()
    batch.waitsForEver = eldest === undefined
    batch.cancelTimer = this.host.after(deadline - this.host.now(), () => {
      if (deadline === Infinity) return
      const now = Math.max(deadline, this.host.now())
      const inTime = batch.entries.find((entry) => hasCaller(entry) && deadlineOf(entry) > now)
      const late = batch.entries.before(inTime).filter(hasCaller)
      if (late.length > 0) this.dispatcher.expire(late)
      this.watch(batch)
    })
  }
}

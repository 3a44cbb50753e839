/**
 * The one implementation of batching. An item passes the `Intake`, waits in the `Buffer`, runs in a `Turn`, and is
 * counted by the `Flushes`; this class moves it from each to the next and gives it exactly one outcome.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Batcher from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import type { Waiter } from "../runtime/waiter.ts"
import * as errors from "../support/errors.ts"
import { Execution } from "../runtime/execution.ts"
import { listOf } from "../runtime/gather.ts"
import { List } from "../support/list.ts"
import { Turn } from "../limiting/core.ts"
import { type Answers, exitsOf } from "./answers.ts"
import { type Batch, Entry } from "./batch.ts"
import { Buffer, type Dispatcher } from "./buffer.ts"
import { Hooks } from "./hooks.ts"
import { type Acceptor, Intake } from "./intake.ts"
import { Flushes, type Outcome } from "./flushes.ts"
import { Recovery, type Resender, type Setback } from "./recovery.ts"
import { RunRecord } from "./runRecord.ts"
import type { Settings } from "./settings.ts"

export class Engine<I, A, E> implements Acceptor<I, A, E>, Dispatcher<I, A, E>, Resender<I, A, E> {
  readonly label: string
  /** Set once closing has begun. New items get it. */
  closed: Exit.Exit<never, BatchError> | undefined = undefined
  /** Called whenever something has moved. Closing listens here. */
  onProgress: (() => void) | undefined = undefined
  private readonly ledger = new Flushes()
  private readonly running = new List<Batch<I, A, E>>()
  /** The resting batches that hold an entry, and how many entries they hold. */
  private readonly resting = new List<Batch<I, A, E>>()
  private restingCount = 0
  private readonly intake: Intake<I, A, E>
  private readonly hooks: Hooks<I, A, E>
  private readonly buffer: Buffer<I, A, E>
  /** Its one place in the limiter's line. Which batch runs is chosen when the turn comes. */
  private turn: Turn | undefined = undefined
  private dropped: Array<Entry<I, A, E>> | undefined = undefined
  private paused = false
  private dispatchScheduled = false
  private progressScheduled = false
  private progressing: "no" | "yes" | "again" = "no"
  /** Whether the events `BufferEmpty` and `Drained` are owed. */
  private wasFilled = false
  private wasBusy = false
  private meteredWaiting = 0

  constructor(readonly settings: Settings<I, A, E>) {
    this.label = settings.label
    this.intake = new Intake(settings, this)
    this.hooks = new Hooks(settings)
    this.buffer = new Buffer(settings, this)
  }

  get waiting(): number {
    return this.buffer.size + this.restingCount
  }

  get stats(): Batcher.Stats {
    const { waiting, paused } = this
    const running = this.running.size
    return { waiting, running, idle: waiting + running === 0 && !this.intake.isBlocked, paused }
  }

  /** Its window never ends by itself. */
  get isManual(): boolean {
    return this.buffer.timing.isManual === true
  }

  get isReporting(): boolean {
    return this.hooks.reporting > 0
  }

  /** Every item has its outcome and every `run` has ended. */
  get isDrained(): boolean {
    return this.ledger.pending === 0 && this.running.size === 0 && !this.isReporting
  }

  /** Submits an item. Its caller gets its answer. */
  join(item: I, caller: Waiter<A, E | BatchError>): void {
    if (this.closed !== undefined) caller.settle(this.closed)
    else this.intake.submit(new Entry(item, caller), caller)
  }

  /** Pushes an item. Its caller is settled once it is accepted. */
  push(item: I, caller: Waiter<void, BatchError>): void {
    if (this.closed !== undefined) caller.settle(this.closed)
    else this.intake.push([this.pushed(item, caller)], caller)
  }

  pushAll(items: Iterable<I>, caller: Waiter<void, BatchError>): void {
    if (this.closed !== undefined) return caller.settle(this.closed)
    const entries = listOf(this.label, items, caller)?.map((item) => this.pushed(item, caller))
    if (entries !== undefined) this.intake.push(entries, caller)
  }

  flush(caller: Waiter<Batcher.FlushResult, never>): void {
    this.buffer.timing.flushed?.()
    this.buffer.makeAllDue("flush")
    this.ledger.wait(caller)
    this.dispatch()
  }

  /** Ends every window, and waits for nothing. */
  sendAll(trigger: Batcher.Trigger): void {
    this.buffer.makeAllDue(trigger)
    this.dispatch()
  }

  pause(): void {
    this.paused = this.closed === undefined
    this.progress()
  }

  resume(): void {
    this.paused = false
    this.dispatch()
  }

  /** Refuses all further items. Those that were accepted stay. */
  shut(): void {
    this.closed ??= Exit.fail(errors.closed(this.label))
    this.paused = false
    this.buffer.timing.closed?.()
    const hadHeartbeat = this.buffer.discardHeartbeat()
    this.intake.refuseBlocked(this.closed)
    if (hadHeartbeat) this.progress()
  }

  /** Fails all that waits or runs at this moment. What the callers of accepted items submit in response is left alone. */
  cancel(error: BatchError): void {
    const exit = Exit.fail(error)
    const running = this.running.toArray()
    const batches = [...running, ...this.resting.toArray(), ...this.buffer.batches()]
    const entries = batches.flatMap((batch) => batch.entries.toArray())
    this.atomically(() => {
      this.buffer.discardHeartbeat()
      // All are taken out before any caller or `run` hears of it.
      for (const entry of entries) this.detach(entry)
      for (const batch of running) batch.execution?.stop(error)
      for (const batch of batches) this.afterLoss(batch)
      this.intake.refuseBlocked(exit)
      for (const entry of entries) this.tell(entry, exit)
    })
  }

  accept(entry: Entry<I, A, E>): void {
    entry.epoch = this.ledger.accept()
    this.wasFilled = this.wasBusy = true
    this.buffer.add(entry)
    this.meterWaiting()
  }

  finish(entry: Entry<I, A, E>, exit: Exit.Exit<never, E | BatchError>): void {
    const batch = this.detach(entry)
    if (batch !== undefined) this.afterLoss(batch)
    // A pushed item that is turned away at the door still counts, so that `flush` waits for its report.
    if (entry.caller === undefined) entry.epoch ??= this.ledger.accept()
    this.tell(entry, exit)
    this.progressSoon()
  }

  /** Its caller is told later: one that tried again at once would drop the next, and so on, all on one stack. */
  drop(entry: Entry<I, A, E>, exit: Exit.Exit<never, BatchError>): void {
    if (entry.caller === undefined) return this.finish(entry, exit)
    this.detach(entry)
    if ((this.dropped ??= []).push(entry) > 1) return
    this.settings.host.soon(() => {
      const entries = this.dropped ?? []
      this.dropped = undefined
      for (const dropped of entries) this.finish(dropped, exit)
    })
  }

  fail(failures: Setback<I, A, E>["failures"]): void {
    this.atomically(() => {
      for (const [entry, cause] of failures) if (entry.batch !== undefined) this.finish(entry, Exit.failCause(cause))
    })
  }

  expire(entries: Array<Entry<I, A, E>>): void {
    const cause = Cause.fail(errors.waitTimeout(this.label, this.settings.turns.maxWait))
    this.fail(entries.map((entry) => [entry, cause]))
  }

  withdraw(entry: Entry<I, A, E>): void {
    const batch = this.detach(entry)
    this.record(entry, "left")
    if (batch !== undefined) this.afterLoss(batch)
    this.progress()
  }

  resend(batch: Batch<I, A, E>): void {
    this.restingCount -= batch.size
    if (batch.recovery?.resting.size === 0) this.resting.remove(batch.recovery.resting)
    if (batch.trigger === "retry") this.settings.meter?.count("retries", batch.size)
    this.buffer.addWhole(batch)
    this.dispatch()
  }

  dispatch(): void {
    if (this.turn === undefined && !this.paused && this.buffer.hasDue) {
      const turn: Turn = new Turn(
        () => this.begin(turn),
        (error) => {
          this.turn = undefined
          this.cancel(error)
        }
      )
      this.settings.turns.request((this.turn = turn))
    }
    this.buffer.watchDue()
  }

  dispatchSoon(): void {
    if (this.dispatchScheduled) return
    this.dispatchScheduled = true
    this.settings.host.soon(() => {
      this.dispatchScheduled = false
      this.dispatch()
    })
  }

  private pushed(item: I, pusher: Waiter<void, BatchError>): Entry<I, A, E> {
    const entry = new Entry<I, A, E>(item, undefined)
    const span = this.settings.meter?.traced === true ? pusher.fiber?.cache.span : undefined
    if (span !== undefined) entry.extra().span = span
    return entry
  }

  private begin(turn: Turn): void {
    const { host, label, run, turns } = this.settings
    this.turn = undefined
    // A pause gives up the turn in `progress`, which may be held back.
    const batch = this.paused ? undefined : this.buffer.take()
    if (batch === undefined) return turns.end(turn)
    const sent = batch.entries.toArray()
    for (const entry of sent) this.intake.forget(entry)
    const record = new RunRecord(this.settings, this.hooks, batch, sent)
    const execution = new Execution<Array<Exit.Exit<A, E>>, E | BatchError>(host, label, turns.timeout, (answers) => {
      turns.end(turn)
      this.end(batch, sent, answers, record)
    })
    batch.state = "running"
    batch.execution = execution
    this.running.push(batch)
    this.wasBusy = true
    record.started()
    this.emitBufferEmpty()
    execution.start(() =>
      record.around(() => {
        const items = sent.map((entry) => entry.item)
        return Effect.flatMap(run(items, batch.facts(), execution), (answers) => exitsOf(label, sent.length, answers))
      })
    )
    this.progress()
    this.dispatch()
  }

  private end(batch: Batch<I, A, E>, sent: Array<Entry<I, A, E>>, answers: Answers<A, E>, record: RunRecord<I, A, E>) {
    this.running.remove(batch)
    batch.state = "ended"
    batch.execution = undefined
    const whole = answers._tag === "Failure" ? Exit.failCause(answers.cause) : undefined
    const exits = answers._tag === "Success" ? answers.value : []
    // `exitsOf` gave one exit for each entry sent.
    const exitAt = (index: number): Exit.Exit<A, E | BatchError> => whole ?? exits[index]!
    const failures: Array<Setback<I, A, E>["failures"][number]> = []
    let recovery = batch.recovery
    if (this.settings.retry !== undefined || this.settings.isolate !== false) {
      sent.forEach((entry, index) => {
        const exit = exitAt(index)
        if (exit._tag === "Success" || entry.batch !== batch) return
        this.rest(entry, batch, (recovery ??= new Recovery(this.settings, this, batch)).resting)
        failures.push([entry, exit.cause])
      })
    }
    this.atomically(() => {
      this.meterWaiting()
      record.ended(answers)
      sent.forEach((entry, index) => {
        if (entry.batch !== batch) return
        batch.remove(entry)
        this.tell(entry, exitAt(index))
      })
      const cause = answers._tag === "Failure" ? answers.cause : undefined
      recovery?.resume({ failures, cause, answered: cause === undefined, attempt: batch.attempt })
    })
  }

  private rest(entry: Entry<I, A, E>, from: Batch<I, A, E>, resting: Batch<I, A, E>): void {
    from.remove(entry)
    if (resting.size === 0) this.resting.push(resting)
    resting.add(entry)
    this.restingCount++
    this.wasFilled = true
  }

  /** Takes an entry out of its batch. It runs no code of a caller's or of `run`. */
  private detach(entry: Entry<I, A, E>): Batch<I, A, E> | undefined {
    const batch = entry.batch
    if (batch === undefined) return undefined
    this.intake.forget(entry)
    if (batch.state === "open" || batch.state === "due") {
      this.buffer.remove(entry, batch)
      return batch
    }
    batch.remove(entry)
    if (batch.state !== "resting") return batch.state === "running" ? batch : undefined
    this.restingCount--
    if (batch.size === 0) this.resting.remove(batch)
    return batch
  }

  /** Stops the work for a batch that has lost its last entry. */
  private afterLoss(batch: Batch<I, A, E>): void {
    if (batch.size > 0) return
    if (batch.state === "resting") batch.recovery?.stopIfEmpty()
    else if (batch.trigger !== "heartbeat" && batch.execution !== undefined) batch.execution.stop()
    else batch.recovery?.skip(batch)
  }

  /** Hands a detached entry's outcome to its caller, or to `onError` if it was pushed. */
  private tell(entry: Entry<I, A, E>, exit: Exit.Exit<A, E | BatchError>): void {
    const { caller } = entry
    if (caller === undefined && exit._tag === "Failure") return this.hooks.owe(entry, exit.cause)
    this.record(entry, exit._tag === "Success" ? "succeeded" : "failed")
    if (caller?.waitingOn === entry) caller.settle(exit)
  }

  private record(entry: Entry<I, A, E>, outcome: Outcome): void {
    if (entry.epoch !== undefined) this.ledger.record(entry.epoch, outcome)
    entry.epoch = undefined
  }

  /** Holds `progress` back until `change` is whole, as the callers that it answers call back in. */
  private atomically(change: () => void): void {
    const isOutermost = this.progressing === "no"
    this.progressing = "again"
    change()
    if (!isOutermost) return
    this.progressing = "no"
    this.progress()
  }

  private progressSoon(): void {
    if (this.progressing !== "no") this.progressing = "again"
    else if (!this.progressScheduled) {
      this.progressScheduled = true
      this.settings.host.soon(() => {
        this.progressScheduled = false
        this.progress()
      })
    }
  }

  /** Acts on all that follows from a change: room for producers, reports, flushes and events. It starts no batch. */
  private progress(): void {
    if (this.progressing !== "no") {
      this.progressing = "again"
      return
    }
    do {
      this.progressing = "yes"
      if (this.turn !== undefined && (this.paused || !this.buffer.hasDue)) {
        this.settings.turns.end(this.turn)
        this.turn = undefined
      }
      this.emitBufferEmpty()
      this.intake.admitBlocked()
      this.meterWaiting()
      this.hooks.report((entries) => {
        for (const entry of entries) this.record(entry, "failed")
        this.progress()
      })
      if (this.wasBusy && this.isDrained) {
        this.wasBusy = false
        this.hooks.emit({ _tag: "Drained" })
      }
      this.ledger.wake()
    } while (this.isStale())
    this.progressing = "no"
    this.onProgress?.()
  }

  private isStale(): boolean {
    return this.progressing === "again"
  }

  private emitBufferEmpty(): void {
    if (!this.wasFilled || this.waiting > 0 || this.intake.isBlocked) return
    this.wasFilled = false
    this.hooks.emit({ _tag: "BufferEmpty" })
  }

  private meterWaiting(): void {
    const { waiting } = this
    if (waiting !== this.meteredWaiting) this.settings.meter?.addWaiting(waiting - this.meteredWaiting)
    this.meteredWaiting = waiting
  }
}

import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { BatchError } from "../../Errors.ts"
import { endingOf, type Turn } from "../limiting/core.ts"
import { runIn } from "../runtime/asyncContext.ts"
import { Execution } from "../runtime/execution.ts"
import { transition } from "../runtime/outbox.ts"
import { chain, type Work } from "../runtime/work.ts"
import { badResult } from "../support/errors.ts"
import { getOrCreate } from "../support/getOrCreate.ts"
import { awaitSlots, exitOf, Failed, isLater, isValue, type Slot } from "./answers.ts"
import type { Batch } from "./batch.ts"
import type { Engine } from "./engine.ts"
import { type Entry, nextMoment, unchangedPartition } from "./entry.ts"
import { noteTurn } from "./maxWait.ts"
import { Recovery, type Setback } from "./recovery.ts"
import { RunRecord } from "./runRecord.ts"

/** One call of `run`: sends a batch in its turn, and hands out what comes back. */
export class Attempt<I, A, E> {
  private readonly sent: Array<Entry<I, A, E>>
  private readonly execution: Execution<void, E | BatchError>
  private readonly record: RunRecord<I, A, E>
  /** `run`'s answer. A slot that comes later is replaced when it does. */
  private slots: Array<Slot<A, E | BatchError>> | undefined = undefined
  /** What `retryAfter` gave for each distinct error. */
  private pauses: Map<unknown, { readonly millis: number | undefined }> | undefined = undefined

  constructor(
    private readonly engine: Engine<I, A, E>,
    private readonly batch: Batch<I, A, E>,
    private readonly turn: Turn
  ) {
    const { host, label, limiter } = engine.settings
    const sent = (this.sent = batch.entries.toArray())
    batch.context = sent[0]?.context ?? batch.context
    const moment = nextMoment()
    for (const entry of sent) {
      entry.sentAt = moment
      engine.intake.forget(entry)
    }
    this.record = new RunRecord(engine.settings, engine.hooks, batch, sent)
    if (!limiter.isFree || engine.settings.ordered) noteTurn(sent, this.record.startedAt)
    this.execution = new Execution(host, label, limiter.timeout, (exit) => this.end(exit), batch.context)
    this.execution.outwaitsPromise = engine.settings.ordered
    batch.state = "running"
    batch.execution = this.execution
  }

  announce(): void {
    this.record.started()
  }

  run(): void {
    const { batch, execution, sent } = this
    const call = () => {
      const partition = unchangedPartition(this.engine.label, batch.partition, sent)
      const items = sent.map((entry) => entry.item)
      return chain(this.engine.settings.run(items, batch.facts(partition), execution, sent), (slots) =>
        this.receive(slots)
      )
    }
    execution.start(() => this.record.around(call))
  }

  /** The answer is checked, as user code may give anything, and copied, as it may use its array again. */
  private receive(answer: ReadonlyArray<Slot<A, E>>): Work<void, BatchError> {
    const { engine, sent } = this
    const received: unknown = answer
    if (!Array.isArray(received) || received.length !== sent.length) {
      return Exit.fail(badResult(engine.label, sent.length, answer))
    }
    if (this.batch.state !== "running") return Exit.void
    const slots = (this.slots = answer.slice())
    if (!slots.some(isLater)) return Exit.void
    return awaitSlots(engine.label, slots, sent, (indexes, isLast) => isLast || this.answerEarly(indexes))
  }

  /** Answers ahead of the batch's end. A failure that may go again waits for those of its batch-mates. */
  private answerEarly(indexes: ReadonlyArray<number>): void {
    const { batch, engine } = this
    transition(() => {
      for (const index of indexes) {
        const entry = this.sent[index]
        const exit = exitOf(this.slots?.[index], Exit.void)
        if (batch.state !== "running" || entry?.batch !== batch) continue
        if (exit._tag === "Failure") this.throttle(exit.cause)
        // No slot among these is still to come.
        if (exit._tag === "Success" || !engine.settings.recovers) engine.finish(entry, exit as Exit.Exit<A, E>)
      }
      engine.changed()
    })
  }

  /** Whether the error says "slow down". User code is asked once for each. */
  private throttle(cause: Cause.Cause<unknown>): boolean {
    const { limiter, retryAfter } = this.engine.settings
    if (retryAfter === undefined) return false
    const ask = () => ({
      millis:
        limiter.throttle(cause, retryAfter) ?? (retryAfter === limiter.retryAfter ? undefined : limiter.throttle(cause))
    })
    return getOrCreate((this.pauses ??= new Map()), Cause.squash(cause), ask).millis !== undefined
  }

  private end(exit: Exit.Exit<void, E | BatchError>): void {
    const { batch, engine, sent, slots } = this
    const { limiter, recovers, retryAfter } = engine.settings
    // It stands in for the slots that did not come. Unless the work failed, all did.
    const missing = exit as Exit.Exit<never, E | BatchError>
    const whole = slots === undefined && exit._tag === "Failure" ? exit.cause : undefined
    let isThrottled = false
    if (retryAfter !== undefined) {
      runIn(batch.context, () => {
        isThrottled = whole !== undefined && this.throttle(whole)
        for (const slot of slots ?? []) if (slot instanceof Failed) this.throttle(slot.cause)
      })
    }
    engine.ended(batch)
    batch.state = "ended"
    batch.execution = undefined
    const pauses = this.pauses && [...this.pauses.values()].flatMap(({ millis }) => millis ?? [])
    limiter.end(this.turn, endingOf(exit), pauses?.length ? Math.max(...pauses) : undefined)
    this.record.ended(exit)

    let recovery = batch.recovery
    const failures: Array<Setback<I, A, E>["failures"][number]> = []
    for (let index = 0; index < sent.length; index++) {
      const entry = sent[index]
      if (entry?.batch !== batch) continue
      const slot = slots?.[index]
      if (slots !== undefined && isValue(slot)) {
        engine.succeed(entry, slot)
        continue
      }
      const outcome = slots === undefined ? missing : exitOf(slot, missing)
      if (outcome._tag === "Success" || !recovers) engine.finish(entry, outcome)
      else {
        engine.rest(entry, (recovery ??= new Recovery(engine.settings, engine, batch)).resting)
        failures.push([entry, outcome.cause])
      }
    }
    const cause = isThrottled ? undefined : whole
    if (recovery === undefined) engine.completed(batch.partition)
    else recovery.resume({ failures, cause, answered: whole === undefined, attempt: batch.attempt })
    engine.changed()
    this.record.announceEnd(exit, slots)
  }
}

import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Tracer from "effect/Tracer"
import { hasReason } from "../support/errors.ts"
import type { Answers } from "./answers.ts"
import type { Batch, Entry } from "./batch.ts"
import type { Hooks } from "./hooks.ts"
import type { Settings } from "./settings.ts"

/** The most callers' spans that one batch links to. */
const MOST_LINKS = 32

const outcomeOf = (answers: Answers<unknown, unknown>): string => {
  if (answers._tag === "Success") return "success"
  if (hasReason(answers.cause, "RunTimeout")) return "timeout"
  return hasReason(answers.cause, "Cancelled", "Closed") ? "cancelled" : "failure"
}

/** What others see of one call of `run`: its events, its metrics and its span. */
export class RunRecord<I, A, E> {
  private readonly startedAt: number
  private span: Tracer.Span | undefined = undefined
  private linked: Set<Tracer.AnySpan> | undefined = undefined

  constructor(
    private readonly settings: Settings<I, A, E>,
    private readonly hooks: Hooks<I, A, E>,
    private readonly batch: Batch<I, A, E>,
    private readonly sent: ReadonlyArray<Entry<I, A, E>>
  ) {
    this.startedAt = settings.host.now()
  }

  started(): void {
    const { meter, onEvent } = this.settings
    const size = this.sent.length
    meter?.batchStarted(size, this.startedAt - this.batch.openedAt)
    if (onEvent !== undefined) this.hooks.emit({ _tag: "BatchStarted", size, ...this.batch.facts() })
  }

  /** The span is a root, as the batch belongs to no caller. It is ended by hand, so that a timeout shows as one. */
  around<B, E2>(call: () => Effect.Effect<B, E2>): Effect.Effect<B, E2> {
    const { meter } = this.settings
    if (meter?.traced !== true) return call()
    const span = Effect.makeSpan(`batch ${meter.name}`, {
      root: true,
      links: this.newLinks(),
      attributes: {
        "batchloader.name": meter.name,
        "batchloader.size": this.sent.length,
        "batchloader.trigger": this.batch.trigger,
        "batchloader.attempt": this.batch.attempt
      }
    })
    return Effect.flatMap(span, (made) =>
      Effect.provideService(Effect.suspend(call), Tracer.ParentSpan, (this.span = made))
    )
  }

  ended(answers: Answers<A, E>): void {
    const { host, label, meter, onEvent } = this.settings
    const size = this.sent.length
    const millis = host.now() - this.startedAt
    const outcome = outcomeOf(answers)
    meter?.batchEnded(this.batch.trigger, outcome, millis)
    // These callers joined a key while its batch was running.
    this.span?.addLinks(this.newLinks())
    this.span?.attribute("batchloader.outcome", outcome)
    this.span?.end(host.clock.currentTimeNanosUnsafe(), Exit.asVoid(answers))
    if (size === 0 && answers._tag === "Failure" && outcome !== "cancelled") {
      host.log("Error", `${label}: a heartbeat failed`, answers.cause)
    }
    if (onEvent === undefined) return
    const facts = { size, millis, ...this.batch.facts() }
    this.hooks.emit(
      answers._tag === "Success"
        ? { _tag: "BatchSucceeded", ...facts, failed: answers.value.filter(Exit.isFailure).length }
        : { _tag: "BatchFailed", ...facts, error: Cause.squash(answers.cause) }
    )
  }

  /** Links to the callers that have none yet. A span that is switched off has no ids that a collector would accept. */
  private newLinks(): Array<Tracer.SpanLink> {
    const linked = (this.linked ??= new Set())
    const known = linked.size
    for (const { caller, extras } of this.sent) {
      if (linked.size >= MOST_LINKS) break
      if (extras?.span !== undefined) linked.add(extras.span)
      caller?.addSpans(linked, MOST_LINKS)
    }
    return [...linked]
      .slice(known)
      .filter((span) => !Context.get(span.annotations, Tracer.DisablePropagation))
      .map((span) => ({ span, attributes: {} }))
  }
}

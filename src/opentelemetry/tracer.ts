import {
  context,
  type Link,
  type Span,
  SpanStatusCode,
  trace,
  TraceFlags,
  type TracerProvider
} from "@opentelemetry/api"
import * as Cause from "effect/Cause"
import * as Predicate from "effect/Predicate"
import * as Tracer from "effect/Tracer"
import { endingOf } from "../internal/limiting/core.ts"
import type { AmbientTracer } from "../internal/runtime/telemetry.ts"
import { follow } from "../internal/runtime/work.ts"
import { getOrCreate } from "../internal/support/getOrCreate.ts"
import { safely, SCOPE } from "./sdk.ts"

/** One object for each span, so that a caller with many keys in a batch is linked once. */
const callers = new WeakMap<Span, Tracer.ExternalSpan>()

/** A span that is not sampled is never exported, and would only take the place of one that is. */
const callerSpan = (): Tracer.AnySpan | undefined => {
  const span = trace.getActiveSpan()
  if (span === undefined || (span.spanContext().traceFlags & TraceFlags.SAMPLED) === 0) return undefined
  return getOrCreate(callers, span, () => Tracer.externalSpan(span.spanContext()))
}

const toLink = ({ span: { spanId, traceId } }: Tracer.SpanLink): Link => ({
  context: { traceId, spanId, traceFlags: TraceFlags.SAMPLED }
})

const recordFailure = (span: Span, error: unknown): void => {
  const message = String(Predicate.hasProperty(error, "message") ? error.message : error)
  span.setStatus({ code: SpanStatusCode.ERROR, message })
  span.recordException(error instanceof Error ? error : message)
}

/** The spans of batches, as the provider's own. They keep its clock, and cost no fiber. */
export const tracerOf = (provider: Pick<TracerProvider, "getTracer">): AmbientTracer => ({
  callerSpan,
  start: (name, { attributes, links }) => {
    const span = safely(() =>
      provider.getTracer(SCOPE).startSpan(name, { root: true, attributes, links: links.map(toLink) })
    )
    return {
      within: (call) =>
        span === undefined
          ? call()
          : (done) => context.with(trace.setSpan(context.active(), span), () => follow(call(), done)),
      addLinks: (late) => void safely(() => late.length > 0 && span?.addLinks(late.map(toLink))),
      attribute: (key, value) => void span?.setAttribute(key, String(value)),
      end: (_time, exit) => {
        if (span === undefined) return
        const hasFailed = exit._tag === "Failure" && endingOf(exit) !== "cancelled"
        if (hasFailed) safely(() => recordFailure(span, Cause.squash(exit.cause)))
        safely(() => span.end())
      }
    }
  }
})

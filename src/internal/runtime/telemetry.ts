/** The library's metrics. They are labelled by a service's name, and never by anything that comes from a key. */
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import * as Tracer from "effect/Tracer"
import type { Host } from "./host.ts"
import { getOrCreate } from "../support/getOrCreate.ts"

const COUNTERS = ["hits", "misses", "stale", "deduped", "retries", "drops"] as const
type Counter = (typeof COUNTERS)[number]

/** Gives the span of a caller that is no fiber. It is asked on that caller's stack. */
export const CallerSpan = Context.Reference<(() => Tracer.AnySpan | undefined) | undefined>(
  "effect-batchloader/CallerSpan",
  {
    defaultValue: () => undefined
  }
)

const SIZES = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000, Infinity]
const MILLIS = [0.1, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000, 20_000, 60_000, Infinity]

/** The metrics of one name. Building a metric costs far more than updating it, and loaders are built per request. */
class Instruments {
  readonly size: Metric.Histogram<number>
  readonly waitTime: Metric.Histogram<number>
  readonly runTime: Metric.Histogram<number>
  readonly waiting: Metric.Gauge<number>
  readonly running: Metric.Gauge<number>
  readonly limit: Metric.Gauge<number>
  private readonly counters = new Map<string, Metric.Counter<number>>()
  private readonly batchCounters = new Map<string, Map<string, Metric.Counter<number>>>()

  constructor(private readonly name: string) {
    const attributes = { name }
    const time = { boundaries: MILLIS, attributes: { name, time_unit: "milliseconds" } }
    this.size = Metric.histogram("batchloader_batch_size", { boundaries: SIZES, attributes })
    this.waitTime = Metric.histogram("batchloader_wait_time", time)
    this.runTime = Metric.histogram("batchloader_run_time", time)
    this.waiting = Metric.gauge("batchloader_items_waiting", { attributes })
    this.running = Metric.gauge("batchloader_batches_running", { attributes })
    this.limit = Metric.gauge("batchloader_concurrency_limit", { attributes })
  }

  counter(id: Counter): Metric.Counter<number> {
    return getOrCreate(this.counters, id, () => this.makeCounter(id, {}))
  }

  batches(trigger: string, outcome: string): Metric.Counter<number> {
    const byOutcome = getOrCreate(this.batchCounters, trigger, () => new Map<string, Metric.Counter<number>>())
    return getOrCreate(byOutcome, outcome, () => this.makeCounter("batches", { trigger, outcome }))
  }

  private makeCounter(id: string, labels: Record<string, string>): Metric.Counter<number> {
    return Metric.counter(`batchloader_${id}`, { incremental: true, attributes: { name: this.name, ...labels } })
  }
}

/**
 * Feeds the metrics of one name in one place. What happens for each key is only added up here; the metrics get the
 * sums when a batch ends, or else in the scheduler's next turn.
 */
export class Meter {
  /** Spans cost time, so they are made only where a tracer has been installed to receive them. */
  readonly traced: boolean
  readonly callerSpan: (() => Tracer.AnySpan | undefined) | undefined
  private readonly counts = { hits: 0, misses: 0, stale: 0, deduped: 0, retries: 0, drops: 0 }
  private hasCounts = false
  private waiting = 0
  private running = 0
  private scheduled = false

  constructor(
    private readonly host: Host,
    readonly name: string,
    private readonly instruments: Instruments
  ) {
    this.traced = Context.get(host.context, Tracer.Tracer) !== Tracer.nativeTracer
    this.callerSpan = Context.get(host.context, CallerSpan)
  }

  count(counter: Counter, by: number): void {
    this.counts[counter] += by
    this.hasCounts = true
    if (!this.scheduled) this.publishSoon()
  }

  addWaiting(items: number): void {
    this.waiting += items
    if (!this.scheduled) this.publishSoon()
  }

  batchStarted(size: number, waitedMillis: number): void {
    this.instruments.size.updateUnsafe(size, this.host.context)
    this.instruments.waitTime.updateUnsafe(waitedMillis, this.host.context)
    this.running++
    this.publish()
  }

  batchEnded(trigger: string, outcome: string, ranMillis: number): void {
    this.instruments.runTime.updateUnsafe(ranMillis, this.host.context)
    this.instruments.batches(trigger, outcome).updateUnsafe(1, this.host.context)
    this.running--
    this.publish()
  }

  limitChanged(concurrency: number): void {
    this.instruments.limit.updateUnsafe(concurrency, this.host.context)
  }

  private publishSoon(): void {
    this.scheduled = true
    this.host.nextTurn(() => {
      this.scheduled = false
      this.publish()
    })
  }

  /** Gauges move by differences, as many services may share a name. */
  private publish(): void {
    const { counts, instruments } = this
    const { context } = this.host
    if (this.waiting !== 0) instruments.waiting.modifyUnsafe(this.waiting, context)
    if (this.running !== 0) instruments.running.modifyUnsafe(this.running, context)
    this.waiting = this.running = 0
    if (!this.hasCounts) return
    this.hasCounts = false
    for (const counter of COUNTERS) {
      if (counts[counter] > 0) instruments.counter(counter).updateUnsafe(counts[counter], context)
      counts[counter] = 0
    }
  }
}

const instruments = new Map<string, Instruments>()
const meters = new WeakMap<Context.Context<never>, Map<string, Meter>>()

export const meterFor = (host: Host, name = "unnamed"): Meter => {
  const byName = getOrCreate(meters, host.context, () => new Map<string, Meter>())
  return (
    byName.get(name) ??
    getOrCreate(
      byName,
      name,
      () =>
        new Meter(
          host,
          name,
          getOrCreate(instruments, name, () => new Instruments(name))
        )
    )
  )
}

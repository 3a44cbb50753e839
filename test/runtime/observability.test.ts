import { createServer } from "node:http"
import { json } from "node:stream/consumers"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Layer, Metric, Option, Schedule, Tracer } from "effect"
import { Batcher, Cache, Dedupe, Layers, Loader, Window } from "effect-batchloader"
import { createLoader, fromLayer } from "effect-batchloader/promise"
import { FetchHttpClient } from "effect/http"
import { OtlpMetrics, OtlpSerialization, OtlpTracer, PrometheusMetrics } from "effect/observability"
import { advance, backend, heldBackend, range, settle, start, together } from "../support/effect.ts"
import { settle as settlePromises } from "../support/promise.ts"

const name = "users"

const recordingTracer = () => {
  const spans: Array<Tracer.NativeSpan> = []
  const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
  return { tracer, spans, batches: () => spans.filter((span) => span.name.startsWith("batch ")) }
}

/** A test with a metric registry and a tracer of its own. */
const observed = (title, body) =>
  it.effect(title, () => {
    const recording = recordingTracer()
    return Effect.gen(() => body(recording)).pipe(
      Effect.scoped,
      Effect.provide(Layers.cacheTest),
      Effect.provideService(Metric.MetricRegistry, new Map()),
      Effect.withTracer(recording.tracer)
    )
  })

/** The series of one name, as `{ "batches window success": 1, batch_size: { count: 1, sum: 2 } }`. */
const summary = (snapshot, of = name) =>
  Object.fromEntries(
    snapshot
      .filter(({ attributes }) => attributes?.name === of)
      .map(({ attributes, id, state, type }) => [
        [id.replace("batchloader_", ""), attributes.trigger, attributes.outcome].filter(Boolean).join(" "),
        type === "Histogram" ? { count: state.count, sum: state.sum } : (state.count ?? state.value)
      ])
  )

const metrics = Effect.andThen(settle, Effect.map(Metric.snapshot, summary))
const linksOf = (span) => span.links.map((link) => link.span.name)

describe("metrics", () => {
  observed("a batch records its size, its wait, its run time, its trigger and its outcome", function* () {
    const run = (items) => Effect.delay(Effect.succeed(items), 30)
    const batcher = yield* Batcher.make({ name, run, window: 20 })
    yield* start(batcher.submitAll([1, 2, 3]))
    yield* advance(20)
    yield* advance(30)
    expect(yield* metrics).toEqual({
      batch_size: { count: 1, sum: 3 },
      wait_time: { count: 1, sum: 20 },
      run_time: { count: 1, sum: 30 },
      "batches window success": 1,
      items_waiting: 0,
      batches_running: 0
    })
  })

  observed("the gauges follow what waits and runs, summed over the services of one name", function* () {
    const [first, second] = [heldBackend(), heldBackend()]
    const one = yield* Batcher.make({ name, run: first.run, maxSize: 2, concurrency: 1 })
    const other = yield* Batcher.make({ name, run: second.run, maxSize: 2, concurrency: 1 })
    yield* start(one.submitAll(range(5)))
    const leaving = yield* start(other.submitAll(range(3)))
    expect(yield* metrics).toMatchObject({ items_waiting: 4, batches_running: 2, wait_time: { count: 2 } })
    yield* first.release(0)
    expect(yield* metrics).toMatchObject({ items_waiting: 2, batches_running: 2 })
    yield* Fiber.interrupt(leaving)
    expect(yield* metrics).toMatchObject({ items_waiting: 1, batches_running: 1 })
    yield* one.clear
    expect(yield* metrics).toMatchObject({ items_waiting: 0, batches_running: 0 })
  })

  observed("each outcome is counted, and ends its span", function* ({ batches }) {
    const runs = { fails: Effect.fail("no"), dies: Effect.die("no"), slot: Effect.succeed([Batcher.fail("no")]) }
    const batcher = yield* Batcher.make({ name, timeout: 10, run: ([item]) => runs[item] ?? Effect.never })
    for (const item of ["slot", "fails", "dies", "hangs"]) yield* start(batcher.submit(item))
    yield* advance(10)
    yield* Fiber.interrupt(yield* start(batcher.submit("left")))
    yield* start(batcher.submit("cleared"))
    yield* batcher.clear
    expect(yield* metrics).toMatchObject({
      "batches window success": 1,
      "batches window failure": 2,
      "batches window timeout": 1,
      "batches window cancelled": 2
    })
    expect(batches().map((span) => [span.attributes.get("batchloader.outcome"), span.status.exit._tag])).toEqual([
      ["success", "Success"],
      ["failure", "Failure"],
      ["failure", "Failure"],
      ["timeout", "Failure"],
      ["cancelled", "Failure"],
      ["cancelled", "Failure"]
    ])
  })

  observed("each trigger is counted", function* () {
    yield* Effect.scoped(
      Effect.gen(function* () {
        const run = (items) => (items.includes(0) ? Effect.fail("no") : Effect.void)
        const weight = { of: (item) => item, max: 10 }
        const window = Window.interval(5, { empty: true })
        const sink = yield* Batcher.sink({ name, run, maxSize: 2, weight, window, isolate: true, onError: () => {} })
        yield* sink.pushAll([0, 1, 6, 6])
        yield* settle
        yield* sink.flush
        yield* advance(5)
        yield* sink.push(1)
      })
    )
    const counted = Object.entries(yield* metrics).filter(([series]) => series.startsWith("batches "))
    expect(Object.fromEntries(counted)).toEqual({
      "batches size failure": 1,
      "batches isolate failure": 1,
      "batches isolate success": 1,
      "batches weight success": 1,
      "batches flush success": 1,
      "batches heartbeat success": 1,
      "batches close success": 1
    })
  })

  observed("hits, misses, stale answers and deduplicated loads agree with stats", function* () {
    const loader = yield* Loader.make({ name, run: backend().run, cache: { ttl: 10, staleFor: 100 } })
    yield* loader.loadMany([1, 2, 3, 4, 1, 1, 2])
    yield* settle
    yield* loader.loadMany([1, 2])
    yield* advance(10)
    yield* loader.load(1)
    const counts = { misses: 4, deduped: 3, hits: 2, stale: 1 }
    expect(yield* metrics).toMatchObject({ ...counts, batch_size: { count: 2, sum: 5 } })
    expect(yield* loader.stats).toMatchObject(counts)
  })

  observed("hits are published though no batch follows, in one update for many", function* () {
    const loader = yield* Effect.provide(Loader.make({ name, run: backend().run, cache: {} }), Layers.cacheMemory())
    yield* loader.prime(1, "one")
    yield* loader.load(1)
    yield* settle
    const [{ hooks }] = (yield* Metric.MetricRegistry).values()
    const { update } = hooks
    const updates = []
    hooks.update = (by, context) => (updates.push(by), update(by, context))
    yield* loader.loadMany(range(1000).fill(1))
    expect([yield* metrics, updates]).toEqual([{ hits: 1001 }, [1000]])
  })

  observed("a Dedupe counts the calls that it shared", function* () {
    const dedupe = yield* Dedupe.make({ name, run: () => Effect.yieldNow })
    yield* together([1, 1, 1, 2].map(dedupe.call))
    expect(yield* metrics).toEqual({ deduped: 2 })
  })

  observed("retries count the items that went again", function* ({ batches }) {
    const { run } = backend((items, { attempt }) => items.map((item) => (item < attempt ? item : Batcher.fail("no"))))
    const batcher = yield* Batcher.make({ name, run, retry: Schedule.recurs(5) })
    yield* batcher.submitAll([0, 1, 2])
    expect(yield* metrics).toMatchObject({ retries: 3, "batches retry success": 2 })
    expect(batches().map((span) => span.attributes.get("batchloader.attempt"))).toEqual([1, 2, 3])
  })

  for (const overflow of ["dropOldest", "dropNewest", "fail"]) {
    observed(`drops count the items that "${overflow}" turned away`, function* () {
      const options = { name, overflow, capacity: 2, window: Window.manual, onError: () => {} }
      const sink = yield* Batcher.sink({ ...options, run: () => Effect.void })
      for (const item of range(5)) yield* Effect.ignore(sink.push(item))
      expect(yield* metrics).toEqual({ drops: 3, items_waiting: 2 })
    })
  }

  observed("series are labelled by name, and nothing holds a key, a value or a partition", function* ({ spans }) {
    for (const options of [{ name, cache: {} }, { name: "posts" }, {}]) {
      const loader = yield* Loader.make({ ...options, run: backend().run, partition: (key) => key })
      yield* loader.loadMany(["secret-1", "secret-1", "secret-2"])
    }
    yield* settle
    const snapshot = yield* Metric.snapshot
    expect(new Set(snapshot.map(({ attributes }) => attributes.name))).toEqual(new Set([name, "posts", "unnamed"]))
    expect(new Set(snapshot.flatMap(({ attributes }) => Object.keys(attributes)))).toEqual(
      new Set(["name", "trigger", "outcome", "time_unit"])
    )
    expect(spans).toHaveLength(6)
    const told = spans.map((span) => [span.name, [...span.attributes], span.status.exit, span.events])
    expect(JSON.stringify([snapshot, told])).not.toContain("secret")
  })
})

describe("spans", () => {
  const as = (caller, effect) => Effect.withSpan(effect, caller)

  observed("a batch has one root span, linked to its callers, with the spans of run under it", function* (recording) {
    const run = (keys) => as("query", Effect.delay(Effect.succeed(keys), 30))
    const loader = yield* as("builder", Loader.make({ name, run }))
    yield* start(together([as("a", loader.load(1)), as("b", loader.load(2)), loader.load(3)]))
    yield* advance(30)
    const [batch] = recording.batches()
    expect(recording.spans.map((span) => span.name)).toEqual(["builder", "a", "b", "batch users", "query"])
    expect(batch.parent).toEqual(Option.none())
    expect(Option.getOrThrow(recording.spans.at(-1).parent)).toBe(batch)
    expect(linksOf(batch)).toEqual(["a", "b"])
    expect(batch.status).toMatchObject({ exit: Exit.void, endTime: batch.status.startTime + 30_000_000n })
    expect(Object.fromEntries(batch.attributes)).toEqual({
      "batchloader.name": name,
      "batchloader.size": 3,
      "batchloader.trigger": "window",
      "batchloader.attempt": 1,
      "batchloader.outcome": "success"
    })
  })

  observed("callers who share a key are linked, also those who come while it runs", function* ({ batches }) {
    const { release, run } = heldBackend()
    const loader = yield* Loader.make({ name, run })
    yield* start(together([as("a", loader.load(1)), as("b", loader.load(1))]))
    yield* start(as("late", loader.load(1)))
    yield* release(0)
    expect(batches().map(linksOf)).toEqual([["a", "b", "late"]])
  })

  observed("a caller of many keys is linked once from each of their batches", function* ({ batches }) {
    const loader = yield* Loader.make({ name, run: backend().run, maxSize: 2 })
    yield* together([as("many", loader.loadMany([1, 2, 3])), as("each", loader.loadEach([3, 4]))])
    expect(batches().map(linksOf)).toEqual([["many"], ["many", "each"]])
  })

  observed("those who pushed are linked, from a retry too", function* ({ batches }) {
    const run = (_items, { attempt }) => (attempt === 1 ? Effect.fail("no") : Effect.void)
    const sink = yield* Batcher.sink({ name, run, window: Window.manual, retry: Schedule.recurs(1) })
    yield* as("one", sink.push(1))
    yield* as("all", sink.pushAll([2, 3]))
    yield* as("flusher", sink.flush)
    expect(batches().map(linksOf)).toEqual([
      ["one", "all"],
      ["one", "all"]
    ])
  })

  observed("callers are linked through a slow cache store, and a hit is not", function* ({ batches }) {
    const store = yield* Cache.TestCache
    const loader = yield* Loader.make({ name, run: backend().run, cache: {} })
    yield* loader.prime(3, "three")
    yield* store.stall
    yield* start(together([as("a", loader.load(1)), as("b", loader.loadMany([1, 2])), as("hit", loader.load(3))]))
    expect(batches()).toEqual([])
    yield* store.recover
    yield* settle
    expect(batches().map(linksOf)).toEqual([["a", "b"]])
  })

  observed("a batch links to 32 callers at most", function* ({ batches }) {
    const { release, run } = heldBackend()
    const loader = yield* Loader.make({ name, run })
    for (const keys of [range(100), range(100).fill(-1)]) {
      yield* start(together(keys.map((key) => as("caller", loader.load(key)))))
    }
    yield* start(as("late", loader.load(1)))
    yield* Effect.andThen(release(0), release(1))
    expect(batches().map((span) => span.links.length)).toEqual([32, 32])
  })

  observed("a caller that has left, or whose tracing is off, is not linked", function* ({ batches }) {
    const loader = yield* Loader.make({ name, run: backend().run, window: Window.manual })
    yield* start(as("stays", loader.load(1)))
    yield* start(Effect.withTracerEnabled(as("untraced", loader.load(2)), false))
    yield* Fiber.interrupt(yield* start(as("leaves", loader.load(1))))
    yield* loader.flush
    expect(batches().map(linksOf)).toEqual([["stays"]])
  })

  it.effect("with no tracer installed there is no span", () =>
    Effect.gen(function* () {
      const loader = yield* Loader.each({ run: () => Effect.option(Effect.currentSpan) })
      expect(yield* as("caller", loader.load(1))).toEqual(Option.none())
    })
  )
})

describe("Promise code", () => {
  it("feeds Effect's default registry", async () => {
    const loader = createLoader({ name: "plain", run: (keys) => keys, cache: {} })
    await loader.loadMany([1, 2, 1])
    await loader.load(1)
    await settlePromises()
    expect(summary(Effect.runSync(Metric.snapshot), "plain")).toMatchObject({
      batch_size: { count: 1, sum: 2 },
      misses: 2,
      deduped: 1,
      hits: 1
    })
  })

  it("gets spans from a Layer that has a tracer", async () => {
    const { batches, tracer } = recordingTracer()
    const Users = Context.Service("Users")
    const layer = Layers.loader(Users, { name, run: Effect.succeed })
    const app = fromLayer(Layer.provide(layer, Layer.succeed(Tracer.Tracer, tracer)))
    await (await app.loader(Users)).loadMany([1, 2])
    await app.close()
    expect(batches().map((span) => span.attributes.get("batchloader.size"))).toEqual([2])
  })
})

describe("Effect's exporters", () => {
  /** One batch of 3 items, and one of more than the largest bound. */
  const work = Effect.gen(function* () {
    const batcher = yield* Batcher.make({ name, run: Effect.succeed, maxSize: Infinity })
    yield* Effect.withSpan(batcher.submitAll(range(3)), "request")
    yield* batcher.submitAll(range(6000))
  })

  observed("Prometheus gets each bucket once", function* () {
    yield* work
    const lines = (yield* PrometheusMetrics.format()).split("\n")
    expect(lines.filter((line) => /^batchloader_batch_size_(sum|count|.*le="(2|5|5000|.*Inf.*)")/.test(line))).toEqual([
      'batchloader_batch_size_bucket{name="users",le="2"} 0',
      'batchloader_batch_size_bucket{name="users",le="5"} 1',
      'batchloader_batch_size_bucket{name="users",le="5000"} 1',
      'batchloader_batch_size_bucket{name="users",le="+Inf"} 2',
      'batchloader_batch_size_sum{name="users"} 6003',
      'batchloader_batch_size_count{name="users"} 2'
    ])
    expect(lines).toContain("# TYPE batchloader_run_time histogram")
    expect(lines.join("\n")).not.toMatch(/NaN|Infinity|undefined/)
  })

  it("an OTLP collector gets well-formed histograms, and linked spans", async ({ onTestFinished }) => {
    const received = {}
    const collector = createServer(async (request, response) => {
      received[request.url] = await json(request)
      response.end("{}")
    })
    await new Promise((resolve) => collector.listen(0, "127.0.0.1", resolve))
    onTestFinished(() => void collector.close())
    const to = (path) => ({
      url: `http://127.0.0.1:${collector.address().port}${path}`,
      resource: { serviceName: "test" },
      exportInterval: "1 hour",
      shutdownTimeout: "20 seconds"
    })
    const exporters = Layer.merge(OtlpMetrics.layer(to("/metrics")), OtlpTracer.layer(to("/traces"))).pipe(
      Layer.provide([OtlpSerialization.layerJson, FetchHttpClient.layer])
    )
    await Effect.scoped(work).pipe(
      Effect.provide(exporters),
      Effect.provideService(Metric.MetricRegistry, new Map()),
      Effect.runPromise
    )

    const histograms = received["/metrics"].resourceMetrics[0].scopeMetrics[0].metrics.filter((one) => one.histogram)
    expect(histograms.map((one) => one.name)).toEqual([
      "batchloader_batch_size",
      "batchloader_wait_time",
      "batchloader_run_time"
    ])
    expect(histograms.slice(1).map((one) => one.unit)).toEqual(["ms", "ms"])
    for (const { histogram } of histograms) {
      const [{ bucketCounts, explicitBounds }] = histogram.dataPoints
      expect(explicitBounds.every(Number.isFinite)).toBe(true)
      expect(bucketCounts).toHaveLength(explicitBounds.length + 1)
      expect(bucketCounts.reduce((sum, count) => sum + count)).toBe(2)
    }
    const { spans } = received["/traces"].resourceSpans[0].scopeSpans[0]
    const { spanId, traceId } = spans.find((span) => span.name === "request")
    expect(spans.filter((span) => span.name === "batch users")).toMatchObject([
      { links: [{ spanId, traceId }] },
      { links: [] }
    ])
  })
})

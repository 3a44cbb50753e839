// Compiled, never run: code written for @nerjs/batchloader type-checks against the drop-in.
import {
  BatchAggregator,
  BatchLoader,
  type BatchLoaderFn,
  CacheAdapter,
  Deduplicator,
  type DeduplicatorRunnerCallback,
  type IBatchAggregatorOptions,
  type IBatchLoaderMetrics,
  type IBatchLoaderOptions,
  type ICache,
  type IDeduplicatorOptions,
  type ILimitedTimekeeperMetrics,
  type InitiateDataFactory,
  type ITask,
  type ITimekeeper,
  type IUnlimitedTimekeeperMetrics,
  type Key,
  LimitedTimekeeper,
  type LimitedTimekeeperOptions,
  MapCache,
  StubCache,
  type TaskStatus,
  type TimekeeperRunnerCallback,
  UnlimitedTimekeeper,
  type UnlimitedTimekeeperOptions
} from "effect-batchloader/batchloader"
import { expectTypeOf } from "vitest"

const names: BatchLoaderFn<number, string> = async (ids, signal) => (signal.aborted ? [] : ids.map(String))

for (const cache of [new MapCache<string>(), new StubCache(), new CacheAdapter<string>()]) {
  const options: IBatchLoaderOptions<number, string> = { cache, getKey: (id): Key => id }
  expectTypeOf(new BatchLoader(names, options).load(1)).toEqualTypeOf<Promise<string>>()
}
expectTypeOf(new BatchLoader(names, { cache: new MapCache() }).load(1)).toEqualTypeOf<Promise<string>>()
expectTypeOf(new BatchLoader((ids: Array<number>) => ids.map(Boolean)).load(1)).toEqualTypeOf<Promise<boolean>>()
expectTypeOf(new StubCache()).toExtend<ICache<Date>>()
// @ts-expect-error The query is a number.
void new BatchLoader(names).load("1")
// @ts-expect-error The cache holds other values.
new BatchLoader<number, string>(names, { cache: new MapCache<Date>() })

const batching: IBatchAggregatorOptions = { maxBatchSize: 10, batchTimeMs: 5, timeoutMs: 100 }
const aggregator = new BatchAggregator(names, batching, { runBatch: (size) => expectTypeOf(size).toBeNumber() })
expectTypeOf(aggregator.load(1)).toEqualTypeOf<Promise<string>>()
// @ts-expect-error timeoutMs has no default here.
new BatchAggregator(names, { maxBatchSize: 10, batchTimeMs: 5 })

const lengthOf: DeduplicatorRunnerCallback<string, number> = (text) => text.length
const deduplicating: IDeduplicatorOptions<string> = { getKey: (text) => text, timeoutMs: 100 }
expectTypeOf(new Deduplicator(lengthOf, deduplicating).call("a")).toEqualTypeOf<Promise<number>>()

const initialDataFactory: InitiateDataFactory<Array<string>> = () => []
const runner: TimekeeperRunnerCallback<Array<string>> = async ({ data }) => void data.join()
const timing: UnlimitedTimekeeperOptions<Array<string>> = { initialDataFactory, runner, runMs: 5, timeoutMs: 100 }
const limits: LimitedTimekeeperOptions<Array<string>> = { ...timing, concurrencyLimit: 1, maxWaitingTimeMs: 100 }
const hooks: ILimitedTimekeeperMetrics = { waitTask: (count) => count + 1, rejectTask: (_error, task) => task.id }
const keeper: ITimekeeper<Array<string>> = new UnlimitedTimekeeper(timing, hooks)
expectTypeOf(new LimitedTimekeeper(limits, hooks).waiting()).toEqualTypeOf<Array<ITask<Array<string>>>>()
expectTypeOf(keeper.current().status).toEqualTypeOf<TaskStatus>()
keeper.current().data.push("changed")
// @ts-expect-error The data cannot be replaced.
keeper.current().data = []

const loaderHooks: IBatchLoaderMetrics = { runBatch: (size) => expectTypeOf(size).toBeNumber() }
new BatchLoader(names, { metrics: loaderHooks }, loaderHooks)

interface Metrics extends IUnlimitedTimekeeperMetrics {
  readonly prefix: string
}
const typedHooks: Metrics = { prefix: "tasks", resolveTask: (task: ITask<Array<string>>) => task.data.join() }
const measured: UnlimitedTimekeeper<Array<string>> = new UnlimitedTimekeeper<Array<string>, Metrics>(timing, typedHooks)
expectTypeOf(measured.current().data).toEqualTypeOf<Array<string>>()
new LimitedTimekeeper(limits, typedHooks)
new UnlimitedTimekeeper(timing, { runTask: (_count, task) => expectTypeOf(task.data).toEqualTypeOf<Array<string>>() })
// @ts-expect-error The hooks lack a prefix.
new UnlimitedTimekeeper<Array<string>, Metrics>(timing, {})
// @ts-expect-error The tasks hold other data.
new LimitedTimekeeper<Array<string>>(limits, { resolveTask: (task: ITask<Date>) => task.data })

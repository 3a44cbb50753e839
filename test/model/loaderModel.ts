import { Effect, Exit, Option } from "effect"
import { Cache, Dedupe, Loader } from "effect-batchloader"
import { BLANK, KEY_COUNT } from "./schedule.ts"
import { FALSY, longestWindow, Service, THROWN, throwing } from "./service.ts"
import { GIVE_UP_AFTER, LEASING, STORE_TIMEOUT } from "./store.ts"
import { errorOf, reasonOf } from "./world.ts"

/** Each call makes a new key that equals the last, and that differs from all the others. */
const KEYS = [
  () => 1,
  () => "1",
  (flip) => (flip ? { a: 1, b: 2 } : { b: 2, a: 1 }),
  () => 0,
  () => "",
  () => 1n,
  () => null,
  () => new Date(1)
]
const indexOf = (key) => (key instanceof Date ? 7 : key?.a ? 2 : KEYS.findIndex((make) => make() === key))

/**
 * The truth behind the loaders that share a cache. A key's `version` goes up before each `invalidate` or `prime`. Its
 * `floor` is the version of the last one that returned: a load that begins afterwards must get nothing older.
 */
export const sourceOf = ({ partitions = 1 }) =>
  Array.from({ length: KEY_COUNT }, (_, index) => ({
    index,
    name: `key${index}`,
    partition: index % partitions,
    weight: index === 5 ? 5 : index % 3,
    flaw: { 6: "poison", 7: "throws" }[index],
    version: 0,
    floor: 0
  }))

/** Drives a loader or a Dedupe, and checks each answer against the source. */
export class LoaderModel extends Service {
  private readonly loads = new Set()
  /** For each error and key, when a caller first got it. */
  private readonly delivered = new Map()
  /** For each key, the version at which it is certain to be in the cache. */
  private readonly cached = new Map()

  start(limiter, source, store, seed: number): void {
    const { cache, kind, limits, mapsKeys } = this.setup
    this.source = source
    this.blank = FALSY[seed % FALSY.length]
    const runOne = (key, batch) => Effect.map(this.run([key], batch, false), ([value]) => value)
    const key = mapsKeys && this.reader("name")
    if (kind === "dedupe") return this.build(Dedupe.make({ ...limits, key, run: runOne }))
    const { store: _, missTtl, ttl, ...lifetimes } = cache ?? {}
    const options = {
      ...this.options(limiter),
      key,
      cache: cache && { ...lifetimes, ttl: ttl === "throws" ? throwing : ttl, ...(kind === "findById" && { missTtl }) }
    }
    const byRows = {
      ...options,
      id: (row) => KEYS[row.index](true),
      run: (keys, batch) =>
        Effect.map(this.run(keys, batch, false), (rows) => rows.filter((row) => row?.index !== undefined).reverse())
    }
    const make = {
      loader: () => Loader.make({ ...options, run: (keys, batch) => this.run(keys, batch, true) }),
      each: () => Loader.each({ ...options, run: runOne }),
      findById: () => Loader.findById(byRows),
      grouped: () => Loader.grouped(byRows)
    }[kind]()
    this.build(Effect.provideService(make, Cache.Cache, store))
  }

  subjectOf(key) {
    return this.source[indexOf(key)]
  }

  /** The refresh of a stale value is always waited for. */
  isWanted(key): boolean {
    if (this.setup.cache?.staleFor) return true
    return [...this.loads].some((call) => call.keys.includes(key) && (call.exit === undefined || call.leftLate))
  }

  get isBusy(): boolean {
    return false
  }

  sent(run) {
    run.versions = new Map(run.subjects.map((key) => [key, key.version]))
    return run.subjects.map((key) => this.rowOf(key))
  }

  take(step): void {
    const { api, setup, world } = this
    const keys = step.inputs.map((index) => this.source[index])
    if (step.op.startsWith("load")) return this.load(step, setup.kind === "dedupe" ? keys.slice(0, 1) : keys)
    if (setup.kind === "dedupe" && step.op !== "invalidate") return
    if (step.op === "flush") return this.flush(step)
    const [key] = keys
    const input = key && KEYS[key.index](step.pick % 2)
    if (step.op === "complete") {
      const row = { index: key.index, completed: ++world.moment }
      return world.call(step, { about: key.name }, api.complete(input, Exit.succeed(this.valueOf(row))))
    }
    const versions = (step.op === "invalidateAll" ? this.source : [key]).map((one) => [one, ++one.version])
    const change =
      step.op === "invalidateAll"
        ? api.invalidateAll
        : step.op === "prime"
          ? api.prime(input, this.valueOf(this.rowOf(key)))
          : (api.invalidate ?? api.forget)(input)
    world.call(step, { about: versions.length === 1 ? `${key.name} to ${key.version}` : "" }, change, (exit) => {
      if (exit._tag === "Success") for (const [one, version] of versions) one.floor = Math.max(one.floor, version)
      else {
        const error = errorOf(exit)
        const isExplained = error === THROWN || error._tag === "CacheError" || this.explains(error, key, {}, [])
        this.requireExplained(isExplained, error, step.op)
      }
    })
  }

  override checkSettled(): void {
    super.checkSettled()
    const { world } = this
    for (const call of this.loads) {
      if (call.exit !== undefined) this.loads.delete(call)
      else {
        world.require(1, !call.isFlushed, `#${call.id} still waits after a flush has returned`, "hung")
        world.require(1, this.state === "open", `#${call.id} still waits after close`, "hung")
        this.checkInTime(call)
      }
    }
  }

  checkEnded(): void {}

  /** With no limit or retry in its way, a load takes its window, one call of `run`, and a bounded time for the store. */
  private checkInTime(call): void {
    const { limits, setup, world } = this
    if (limits.concurrency < Infinity || limits.isPaced || setup.retry || setup.isolate || setup.capacity) return
    const forTheStore = setup.cache ? 3 * STORE_TIMEOUT + 2 * GIVE_UP_AFTER : 0
    const longest = longestWindow(setup.window) + limits.timeout + forTheStore
    world.require(setup.cache ? 6 : 1, world.now <= call.at + longest, `#${call.id} waits over ${longest} ms`, "hung")
  }

  /** A load that waits for room, or for another process, has not been accepted yet. */
  private flush(step): void {
    const { api, setup, world } = this
    const areAccepted = setup.capacity === undefined && !LEASING.has(setup.cache?.store)
    const earlier = areAccepted ? [...this.loads].filter((call) => call.fiber !== undefined) : []
    world.call(step, {}, api.flush, () => earlier.forEach((call) => (call.isFlushed = true)))
  }

  private rowOf({ index, version }) {
    return index === BLANK ? this.blank : { index, version }
  }

  private valueOf(row) {
    const { kind } = this.setup
    if (kind === "findById") return row ? Option.some(row) : Option.none()
    return kind === "grouped" ? [row].filter(Boolean) : row
  }

  private rowIn(value) {
    const { kind } = this.setup
    if (kind === "findById") return Option.getOrElse(value, () => this.blank)
    return kind === "grouped" ? (value[0] ?? this.blank) : value
  }

  private load(step, keys): void {
    const { api, setup, world } = this
    if (setup.kind === "dedupe" && keys.length === 0) return
    const op = setup.kind === "dedupe" ? "call" : step.op
    const isMany = op === "loadMany" || op === "loadEach"
    const inputs = keys.map((key, at) => KEYS[key.index]((step.pick + at) % 2))
    const before = new Map(keys.map((key) => [key, { ...key }]))
    const call = { keys, before, about: keys.map((key) => key.name).join() }
    const mustHit = !isMany && this.cached.get(keys[0]) === keys[0].version
    const effect = Effect.onExit(api[op](isMany ? inputs : inputs[0]), () =>
      Effect.sync(() => (call.leftLate = this.starting !== undefined))
    )
    this.loads.add(call)
    world.call(step, call, effect, (exit) => {
      this.checkInTime(call)
      if (exit._tag === "Failure") return this.checkError(call, keys, errorOf(exit), exit.cause.reasons[0]._tag)
      const answers = isMany ? exit.value : [exit.value]
      world.require(1, answers.length === keys.length, `#${call.id} got the wrong number of answers`)
      answers.forEach((answer, at) => {
        if (op !== "loadEach") this.checkValue(call, keys[at], answer)
        else if (answer._tag === "Success") this.checkValue(call, keys[at], answer.success)
        else this.checkError(call, [keys[at]], answer.failure, "Fail")
      })
    })
    if (mustHit) world.note("sure hit")
    if (mustHit) world.require(5, call.exit !== undefined, `#${call.id} missed a value that must be in the cache`)
  }

  private checkValue(call, key, value): void {
    const { setup, world } = this
    const row = this.rowIn(value)
    const { floor, version } = call.before.get(key)
    const isBlank = key.index === BLANK && Object.is(row, this.blank)
    world.require(1, isBlank || row?.index === key.index, `#${call.id} got the value of another key`)
    if (row?.completed) return world.require(1, row.completed > call.id, `#${call.id} got an earlier complete's value`)
    world.require(4, isBlank || row?.version >= floor, `#${call.id} got ${key.name} from before version ${floor}`)
    const keepsAll = setup.cache?.store === "memory" && setup.cache.ttl === undefined && setup.services === 1
    if (keepsAll && !(isBlank && setup.kind === "findById") && floor === key.version) this.cached.set(key, version)
  }

  /** `loadMany` does not say which of its keys failed, so one of them has to fit. */
  private checkError(call, keys, error, channel: string): void {
    const { setup, world } = this
    const runsOf = (key) => (error.run ? [error.run] : this.runs).filter((run) => run.subjects.includes(key))
    const failed = keys.filter((key) => this.explains(error, key, call, runsOf(key)))
    this.requireExplained(failed.length > 0, error, `#${call.id}`)
    if (failed.length === 0 || error === THROWN || /Closed|Overloaded/.test(reasonOf(error))) return
    // A load that is made during a clear may be cancelled by it, with the error that others have had already.
    if (reasonOf(error) === "Cancelled" && this.clearedAt === Infinity) return
    if (error.run) {
      const isNew = failed.some((key) => error.run.versions.get(key) >= call.before.get(key).floor)
      world.require(4, isNew, `#${call.id} got the error of a read from before an invalidation`)
      world.require(
        1,
        (channel === "Die") === /die|throw/.test(error.run.end),
        `#${call.id} failed in the wrong channel`
      )
    }
    const firsts = this.delivered.get(error) ?? new Map()
    const errorTtl = error.run && channel === "Fail" ? (setup.cache?.errorTtl ?? 0) : 0
    // The flights that expire at one time share their error.
    const keptFor = reasonOf(error) === "WaitTimeout" ? 1 : errorTtl
    const isTimely = (key) =>
      !firsts.has(key) || firsts.get(key).moment > call.id || call.at < firsts.get(key).at + keptFor
    // One batch holds a key twice when its first flight was outdated before it left.
    const isTwice = (key) => runsOf(key).some(({ subjects }) => subjects.indexOf(key) !== subjects.lastIndexOf(key))
    world.require(
      5,
      failed.some((key) => isTimely(key) || isTwice(key)),
      `#${call.id} got a failure from the cache`
    )
    if (keys.length === 1 && !firsts.has(keys[0])) firsts.set(keys[0], { moment: ++world.moment, at: world.now })
    this.delivered.set(error, firsts)
  }
}

/** Gives the Effect API the shape of the Promise one, so that one test runs on both. */
import { Cause, Effect, Exit, Option, Schedule, Scope, Stream } from "effect"

const isThenable = (value) => typeof value?.then === "function"

/** Calls a plain or async function as an Effect. An interruption aborts its signal, and a plain result needs no wait. */
const lift = (call: (signal: AbortSignal) => unknown) =>
  Effect.callback((resume, signal) => {
    const fail = (error) => resume(Effect.fail(error))
    const succeed = (value) => resume(Effect.succeed(value))
    try {
      const result = call(signal)
      if (isThenable(result)) result.then(succeed, fail)
      else succeed(result)
    } catch (error) {
      fail(error)
    }
  })

/** The Effect service behind each adapted one. */
const services = new WeakMap()

/** A call's promise has its `fiber`, whose observers run on the very stack that answers it. */
const promiseOf = (effect, options?) => {
  const fiber = Effect.runFork(effect, { signal: options?.signal })
  const promise = new Promise((resolve, reject) =>
    fiber.addObserver((exit) => {
      if (Exit.isSuccess(exit)) resolve(exit.value)
      else
        reject(options?.signal?.aborted && Exit.hasInterrupts(exit) ? options.signal.reason : Cause.squash(exit.cause))
    })
  )
  return Object.assign(promise, { fiber })
}

const SYNCHRONOUS = new Set(["stats", "pause", "resume", "clear", "setConcurrency", "forget", "extend"])

const adapt = (make, changed = (_service) => ({})) => {
  const scope = Scope.makeUnsafe()
  const service = Effect.runSync(Scope.provide(make, scope))
  const methods = Object.entries({ ...service, ...changed(service) }).map(([name, member]) => {
    const arity = Effect.isEffect(member) ? 0 : name === "prime" ? 2 : 1
    const effectOf = (args) => (arity === 0 ? member : member(...args.slice(0, arity)))
    return [
      name,
      (...args) => (SYNCHRONOUS.has(name) ? Effect.runSync(effectOf(args)) : promiseOf(effectOf(args), args[arity]))
    ]
  })
  const face = { ...Object.fromEntries(methods), close: () => promiseOf(Scope.close(scope, Exit.void)) }
  services.set(face, service)
  return face
}

const scheduleOf = ({ times = 3, delay = 100 }) => Schedule.upTo(Schedule.spaced(delay), { times })

const effectFace = ({ Batcher, Cache, Dedupe, Limiter, Loader, Window }) => {
  const slotOf = (answer) => {
    if (isThenable(answer)) return Batcher.later(lift(() => answer))
    return answer instanceof Error ? Batcher.fail(answer) : answer
  }
  const optionsOf = ({ run, limiter, retry, onError, onEvent, cache, ...rest }, hasSlots = false) => {
    const { store: _, ...caching } = cache ?? {}
    const call = (input, batch) => lift((signal) => run(input, { ...batch, signal }))
    return {
      ...rest,
      run: hasSlots ? (input, batch) => Effect.map(call(input, batch), (answers) => answers.map(slotOf)) : call,
      ...(limiter && { limiter: services.get(limiter) }),
      ...(retry && { retry: scheduleOf(retry) }),
      ...(onError && { onError: (cause, items) => lift(() => onError(Cause.squash(cause), items)) }),
      ...(onEvent && { onEvent: (event) => lift(() => onEvent(event)) }),
      ...(cache && { cache: caching })
    }
  }
  const storeOf = (store = Cache.memory()) => (store.namespace ? store : Cache.adapter(store))
  const loader = (make, hasSlots, changed?) => (options) =>
    adapt(
      Effect.provideService(make(optionsOf(options, hasSlots)), Cache.Cache, storeOf(options.cache?.store)),
      changed
    )
  return {
    Window,
    adaptive: Limiter.adaptive,
    memoryStore: Cache.memory,
    createBatcher: (options) => adapt(Batcher.make(optionsOf(options, true))),
    createSink: (options) => adapt(Batcher.sink(optionsOf(options))),
    createFold: (options) => adapt(Batcher.fold(optionsOf(options))),
    createDedupe: (options) => adapt(Dedupe.make(optionsOf(options))),
    createLoader: loader(Loader.make, true),
    createEachLoader: loader(Loader.each, false),
    createGroupedLoader: loader(Loader.grouped, false),
    createLoaderById: loader(Loader.findById, false, ({ load, loadMany }) => ({
      load: (key) => Effect.map(load(key), Option.getOrUndefined),
      loadMany: (keys) => Effect.map(loadMany(keys), (rows) => rows.map(Option.getOrUndefined))
    })),
    createLimiter: (options) => {
      const face = adapt(Limiter.make(options))
      const { run } = services.get(face)
      face.run = (task, { signal, ...rest } = {}) =>
        promiseOf(
          run(
            lift((own) => task({ signal: own })),
            rest
          ),
          { signal }
        )
      return face
    },
    through: (batcher, source, options) =>
      Stream.toAsyncIterable(
        Batcher.through(
          services.get(batcher),
          options
        )(
          Symbol.asyncIterator in source
            ? Stream.fromAsyncIterable(source, (error) => error)
            : Stream.fromIterable(source)
        )
      )
  }
}

/** The two faces of one release of the library, by name. */
export const facesOf = (effectApi, promiseApi) => ({ Effect: effectFace(effectApi), Promise: promiseApi })

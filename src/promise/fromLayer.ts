import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import type * as EffectBatcher from "../Batcher.ts"
import { Engine } from "../internal/batching/engine.ts"
import { closed } from "../internal/support/errors.ts"
import { coreOf } from "../internal/support/cores.ts"
import { LoaderCore } from "../internal/loading/core.ts"
import type * as EffectLoader from "../Loader.ts"
import { batcherFace } from "./batcher.ts"
import { joinFiber, promiseOf } from "./bridge.ts"
import { closeable } from "./closeable.ts"
import { loaderFace } from "./loader.ts"
import type { Batcher, CallOptions, Closeable, Loader } from "./types.ts"

/** An Effect application, as plain TypeScript sees it. Closing it closes all its services. */
export interface App<R> extends Closeable {
  /** Runs an effect with the application's services. It rejects with the error or the defect itself. */
  readonly runPromise: <A, E>(effect: Effect.Effect<A, E, R>, options?: CallOptions) => Promise<A>
  /** The Promise face of one of its loaders. Effect and Promise callers share its batches. */
  readonly loader: <K, V, E>(key: Context.Key<R, EffectLoader.Loader<K, V, E>>) => Promise<Loader<K, V>>
  /** The Promise face of one of its batchers. */
  readonly batcher: <I, A, E>(key: Context.Key<R, EffectBatcher.Batcher<I, A, E>>) => Promise<Batcher<I, A>>
}

const LABEL = "fromLayer"

/** Serves a Layer to plain TypeScript. It is built on first use, and a failure to build rejects that use. */
export const fromLayer = <R, E>(layer: Layer.Layer<R, E>): App<R> => {
  const runtime = ManagedRuntime.make(layer)
  let isClosed = false
  const runPromise: App<R>["runPromise"] = (effect, options) =>
    isClosed
      ? Promise.reject(closed(LABEL))
      : promiseOf((caller) => joinFiber(runtime.runFork(effect), caller), options)
  const loader = <K, V>(service: object) =>
    loaderFace(coreOf(LABEL, "loader", service, LoaderCore<K, V, unknown>, "a Loader"))
  const batcher = <I, A>(service: object) =>
    batcherFace(coreOf(LABEL, "batcher", service, Engine<I, A, unknown>, "a Batcher"))
  return closeable<Omit<App<R>, keyof Closeable>>(
    {
      runPromise,
      loader: (key) => runPromise(key).then((service) => loader(service)),
      batcher: (key) => runPromise(key).then((service) => batcher(service))
    },
    () =>
      Effect.suspend(() => {
        isClosed = true
        return runtime.disposeEffect
      })
  )
}

/** When a batch that is not full leaves. Wherever a window is taken, a bare duration means `fixed`. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import {
  aBoolean,
  aCount,
  aDuration,
  aPositiveDuration,
  check,
  checkValue,
  millisOf,
  millisOr,
  table
} from "./internal/support/options.ts"
import { custom as customTiming, debounced, onBeat } from "./internal/batching/clockedWindows.ts"
import { after, makeWindow, onTick, type Window as Opaque } from "./internal/batching/window.ts"

/** A rule for when a batch leaves. `R` is what a `custom` window needs. One window may serve many batchers. */
export interface Window<out R = never> extends Opaque<R> {}

/** A window that may call `run` with no items. */
export interface Heartbeat extends Window {
  /** For the compiler alone; no window has this field. */
  readonly "~empty"?: true
}

/** Any window that is not known to be a `Heartbeat`. */
export interface NeverEmpty<out R = never> extends Window<R> {
  /** For the compiler alone; no window has this field. */
  readonly "~empty"?: false
}

/** All that callers ask before the runtime next goes idle. It needs no timer, and no `TestClock.adjust`. */
export const tick: Window = onTick

/** A batch leaves only when it is full or flushed. */
export const manual: Window = after(Infinity)

/** A batch leaves this long after its first item. */
export const fixed = (duration: Duration.Input): Window => {
  checkValue("Window.fixed", "duration", aDuration, duration)
  return after(millisOf(duration))
}

/** The options of `debounce`. */
export interface DebounceOptions {
  /** The longest that a batch stays after its first item. Ten times the quiet period by default. */
  readonly max?: Duration.Input | undefined
}

/** A batch leaves once no item has come for this long. */
export const debounce = (duration: Duration.Input, options: DebounceOptions = {}): Window => {
  checkValue("Window.debounce", "duration", aDuration, duration)
  check("Window.debounce", table({ max: aDuration }), options)
  const quiet = millisOf(duration)
  return makeWindow(debounced(quiet, millisOr(options.max, quiet * 10)))
}

/** The options of `interval`. */
export interface IntervalOptions {
  /** A batch with fewer items waits for a later beat. 1 by default. */
  readonly minSize?: number | undefined
  /** The longest that a batch stays after its first item, whatever its size. No limit by default. */
  readonly maxAge?: Duration.Input | undefined
  /** Calls `run` with no items on a beat that has nothing to send. This keeps the process alive until close. */
  readonly empty?: boolean | undefined
}

/** Batches leave on a beat, which starts when the batcher is built and again on each `flush`. */
export const interval: {
  /** Batches leave on a beat, which starts when the batcher is built and again on each `flush`. */
  (duration: Duration.Input, options?: IntervalOptions & { readonly empty?: false | undefined }): Window
  (duration: Duration.Input, options?: IntervalOptions): Heartbeat
} = (duration: Duration.Input, options: IntervalOptions = {}): Window => {
  checkValue("Window.interval", "duration", aPositiveDuration, duration)
  check("Window.interval", table({ minSize: aCount, maxAge: aDuration, empty: aBoolean }), options)
  const { empty = false, maxAge, minSize = 1 } = options
  return makeWindow(onBeat(millisOf(duration), minSize, millisOr(maxAge, Infinity), empty), empty)
}

/** Runs the effect for each new batch, which leaves when it ends. If it fails, that is logged and the batch leaves. */
export const custom = <R = never>(effect: Effect.Effect<unknown, unknown, R>): Window<R> =>
  makeWindow<R>(customTiming(effect))

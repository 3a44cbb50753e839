/** The next turn of the real event loop. */
import * as Scheduler from "effect/Scheduler"

const runtime: {
  readonly setImmediate?: (task: () => void) => unknown
  readonly clearImmediate?: (handle: never) => void
} = globalThis

/** Taken when the module loads, so that a tick needs no fake timer to be advanced. */
const { clearImmediate, setImmediate } = runtime

const effectScheduler = new Scheduler.MixedScheduler()

/** The result cancels the task. */
export const nextTurn = (task: () => void): (() => void) => {
  if (setImmediate === undefined) return effectScheduler.setImmediate(task)
  const handle = setImmediate(task)
  // It takes what `setImmediate` gave.
  return () => clearImmediate?.(handle as never)
}

export const eventLoopScheduler: Scheduler.Scheduler = new Scheduler.MixedScheduler("async", nextTurn)

/**
 * The place of a queue that Promise code builds. A consumer takes several turns from one timer to the next, and a test that
 * advances fake timers allows it one before the clock moves on. So under fake timers its turns are microtasks.
 */
import * as Context from "effect/Context"
import * as Scheduler from "effect/Scheduler"
import { isWorker, nextTurn } from "../internal/runtime/eventLoop.ts"
import type { Cancel, Host } from "../internal/runtime/host.ts"
import { getOrCreate } from "../internal/support/getOrCreate.ts"
import { base, hostFor, PromiseHost } from "./host.ts"
import { contextOf, type Observers } from "./observers.ts"
import { timeout } from "./timers.ts"

/** After this many in one turn of the event loop it gets its next, so that no cycle can keep it from turning. */
const MOST_MICROTASKS = 10_000

let microtasks = 0

const turn = (task: () => void): Cancel => {
  if (!("clock" in setTimeout) || microtasks >= MOST_MICROTASKS) return nextTurn(task)
  if (microtasks++ === 0) nextTurn(() => (microtasks = 0))
  let isWanted = true
  void Promise.resolve().then(() => isWanted && task())
  return () => (isWanted = false)
}

class QueueHost extends PromiseHost {
  override nextTurn(task: () => void): Cancel {
    return turn(task)
  }
}

/** Equal options must give the same Context, as meters are kept by it. */
const contexts = new WeakMap<object, Context.Context<never>>()

export const queueHostFor = (observers: Observers = {}): Host => {
  if (isWorker) return hostFor(observers)
  const services = contextOf(base, observers)
  const context = getOrCreate(contexts, services, () =>
    Context.add(services, Scheduler.Scheduler, new Scheduler.MixedScheduler("async", turn))
  )
  return new QueueHost(context, (millis, task) => (millis <= 0 ? turn(task) : timeout(millis, task)))
}

/** The place of the services that Promise code builds. Its timers are plain ones, which cost no fiber. */
import * as Context from "effect/Context"
import * as Scheduler from "effect/Scheduler"
import { eventLoopScheduler, nextTurn } from "../internal/runtime/eventLoop.ts"
import { type Cancel, Host } from "../internal/runtime/host.ts"
import { contextOf, type Observers } from "./observers.ts"

/** A timer that is set for longer fires at once. */
const LONGEST_TIMER = 2 ** 31 - 1

const base = Context.make(Scheduler.Scheduler, eventLoopScheduler)

class PromiseHost extends Host {
  constructor(context: Context.Context<never>) {
    super(context, "promises")
  }

  override now(): number {
    return performance.now()
  }

  override nextTurn(task: () => void): Cancel {
    return nextTurn(task)
  }

  override after(millis: number, task: () => void): Cancel {
    if (millis <= 0) return nextTurn(task)
    let timer: ReturnType<typeof setTimeout>
    const wait = (left: number) => {
      timer = left > LONGEST_TIMER ? setTimeout(wait, LONGEST_TIMER, left - LONGEST_TIMER) : setTimeout(task, left)
    }
    wait(millis)
    return () => clearTimeout(timer)
  }
}

/** A host for one service. Its options must have passed `observerRules`. */
export const hostFor = (observers: Observers = {}): Host => new PromiseHost(contextOf(base, observers))

/** For what belongs to no service. */
export const promiseHost = hostFor()

/**
 * Where the drop-in's fibers run. Code written for `@nerjs/batchloader` counts on every wait being one `setTimeout`, and
 * on a freed turn passing on within microtasks, so these hosts have a clock and a scheduler of their own.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Scheduler from "effect/Scheduler"
import { Host } from "../../internal/runtime/host.ts"
import { promiseHost } from "../../promise/host.ts"

/** A timer that is set for longer fires at once. */
const LONGEST_TIMER = 2 ** 31 - 1

const sleep = (millis: number, unref: boolean): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const wake = () => resume(millis > LONGEST_TIMER ? sleep(millis - LONGEST_TIMER, unref) : Effect.void)
    const timer = setTimeout(wake, Math.min(Math.ceil(millis), LONGEST_TIMER))
    const handle: unknown = timer
    if (unref && Predicate.hasProperty(handle, "unref") && Predicate.isFunction(handle.unref)) handle.unref()
    return Effect.sync(() => clearTimeout(timer))
  })

const makeHost = (unref: boolean): Host => {
  const clock: Clock.Clock = Object.create(promiseHost.clock)
  clock.sleep = (duration) => sleep(Duration.toMillis(duration), unref)
  const onMicrotasks = new Scheduler.MixedScheduler("sync")
  return new Host(Context.make(Clock.Clock, clock).pipe(Context.add(Scheduler.Scheduler, onMicrotasks)), "promises")
}

const holding = makeHost(false)
const unrefd = makeHost(true)

export const hostFor = ({ unrefTimeouts }: { readonly unrefTimeouts?: boolean | undefined }): Host =>
  unrefTimeouts === true ? unrefd : holding

import type * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** Stops a task that has not run yet. */
export type Cancel = () => void

/** Stands in for an endless wait: a real timer keeps the process alive while work is pending, and `never` does not. */
const AGES = 1e15

/**
 * The place where a service was built. All of its fibers start here, so they see its services, clock and scheduler
 * and never a caller's. No method runs its task before it has returned.
 */
export class Host {
  readonly clock: Clock.Clock
  readonly fork: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>
  private readonly scheduler: Scheduler.Scheduler

  /** @param callers Fibers take turns on the scheduler; promises take turns as microtasks. */
  constructor(
    readonly context: Context.Context<never>,
    readonly callers: "fibers" | "promises"
  ) {
    this.clock = Context.get(context, Clock.Clock)
    this.scheduler = Context.get(context, Scheduler.Scheduler)
    this.fork = Effect.runForkWith(context)
  }

  /** Milliseconds on a clock that never jumps. Only differences mean anything. */
  now(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe()) / 1e6
  }

  /** Runs `task` in the scheduler's next turn. Each task has its own dispatcher, and so keeps its async context. */
  nextTurn(task: () => void): void {
    this.scheduler.makeDispatcher().scheduleTask(task, 0)
  }

  /** Runs `task` as soon as the present caller has given way. */
  soon(task: () => void): void {
    if (this.callers === "fibers") this.nextTurn(task)
    else void Promise.resolve().then(task)
  }

  /** Runs `task` when `effect` has ended. Cancelling interrupts the effect. */
  when<A, E>(effect: Effect.Effect<A, E>, task: (exit: Exit.Exit<A, E>) => void): Cancel {
    let wanted = true
    const fiber = this.fork(effect)
    const run = (exit: Exit.Exit<A, E>) => {
      if (wanted) task(exit)
    }
    const early = fiber.pollUnsafe()
    if (early === undefined) fiber.addObserver(run)
    else this.nextTurn(() => run(early))
    return () => {
      wanted = false
      fiber.interruptUnsafe()
    }
  }

  after(millis: number, task: () => void): Cancel {
    return this.when(this.clock.sleep(Duration.millis(Math.min(millis, AGES))), task)
  }

  log(level: "Error" | "Warn" | "Info", message: string, cause?: Cause.Cause<unknown>): void {
    const log = Effect.logWithLevel(level)
    this.fork(cause === undefined ? log(message) : log(message, cause))
  }
}

/** The current fiber's place. `R` records the services that user code, which the engine sees without types, needs. */
export const currentHost = <R>(): Effect.Effect<Host, never, R> =>
  Effect.map(Effect.context<R>(), (context) => new Host(context, "fibers"))

import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { BatchError } from "../../Errors.ts"
import { type Waiter, type Waitable, waitFor } from "./waiter.ts"
import * as errors from "../support/errors.ts"
import type { Cancel, Host } from "./host.ts"

/** The execution that the current fiber is part of. */
const CurrentExecution = Context.Reference<Running | undefined>("effect-batchloader/CurrentExecution", {
  defaultValue: () => undefined
})

/** What running code can learn of its own execution. */
export interface Running {
  /** Why it was interrupted. Unset if it was not, or if that was because nobody waits any more. */
  readonly stoppedBy: BatchError | undefined
}

/** Whether `caller` is part of `work`, and so would wait for itself. */
export const isInside = (caller: Waiter<never, never>, work: object | undefined): boolean =>
  work !== undefined && caller.fiber?.getRef(CurrentExecution) === work

/**
 * One call of user code, on a fiber of its own, with a deadline. `onEnd` is called exactly once: when the fiber has
 * ended or the deadline has passed, whichever is first. So code that resists interruption holds nobody up for longer.
 */
export class Execution<A, E> implements Waitable, Running {
  stoppedBy: BatchError | undefined = undefined
  private state: "live" | "stopped" | "ended" = "live"
  private fiber: Fiber.Fiber<A, E> | undefined = undefined
  private cancelDeadline: Cancel | undefined = undefined

  /** @param timeout In milliseconds. With `undefined` there is no timer, not even one to keep the process alive. */
  constructor(
    private readonly host: Host,
    private readonly label: string,
    private readonly timeout: number | undefined,
    private readonly onEnd: (exit: Exit.Exit<A, E | BatchError>) => void
  ) {}

  get work(): object {
    return this
  }

  /** Runs `call` up to its first wait before returning. */
  start(call: () => Effect.Effect<A, E>): void {
    if (this.state !== "live") return this.end(Exit.interrupt())
    const fiber = Effect.runForkWith(Context.add(this.host.context, CurrentExecution, this))(Effect.suspend(call))
    this.fiber = fiber
    if (this.state !== "live") fiber.interruptUnsafe()
    if (fiber.pollUnsafe() === undefined) this.restartDeadline()
    fiber.addObserver((exit) => this.end(exit))
  }

  restartDeadline(): void {
    const timeout = this.timeout
    if (timeout === undefined || this.fiber === undefined || this.state === "ended") return
    this.cancelDeadline?.()
    this.cancelDeadline = this.host.after(timeout, () => {
      const error = errors.runTimeout(this.label, timeout)
      this.state = "ended"
      this.stoppedBy ??= error
      this.fiber?.interruptUnsafe()
      this.onEnd(Exit.fail(error))
    })
  }

  stop(reason?: BatchError): void {
    if (this.state !== "live") return
    this.state = "stopped"
    this.stoppedBy = reason
    this.fiber?.interruptUnsafe()
  }

  release(): void {
    this.stop()
  }

  private end(exit: Exit.Exit<A, E>): void {
    if (this.state === "ended") return
    this.state = "ended"
    this.cancelDeadline?.()
    this.onEnd(this.stoppedBy === undefined ? errors.withoutInterrupts(this.label, exit) : Exit.fail(this.stoppedBy))
  }
}

/** Runs `call` as an execution and waits for it, for `timeout` milliseconds at most. */
export const within = <A, E>(
  host: Host,
  label: string,
  timeout: number,
  call: () => Effect.Effect<A, E>
): Effect.Effect<A, E | BatchError> =>
  waitFor((caller) => {
    const execution = new Execution<A, E>(host, label, timeout, (exit) => {
      if (caller.waitingOn !== undefined) caller.settle(exit)
    })
    caller.waitingOn = execution
    execution.start(call)
  })

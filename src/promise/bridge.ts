/** Where promises and abort signals meet callers and fibers. No other part of the adapter touches a signal. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import { Waiter, type Join, type Waitable } from "../internal/runtime/waiter.ts"
import type { Running } from "../internal/runtime/execution.ts"
import { Host } from "../internal/runtime/host.ts"
import { invalid } from "../internal/support/options.ts"
import type { CallOptions } from "./types.ts"

/** The place of every service that Promise code builds: Effect's default clock, scheduler and logger. */
export const promiseHost = new Host(Context.empty(), "promises")

type JoinWith<I, A> = (caller: Waiter<A, unknown>, input: I) => void

const DONE = Promise.resolve(undefined)

/** A caller whose promise is made only once it has joined: by then it may have its answer, or share another's promise. */
export class PromiseWaiter<A> extends Waiter<A, unknown> {
  override waitingOn: Waitable | undefined = undefined
  private made: Promise<A> | undefined = undefined
  private resolve: ((value: A | Promise<A>) => void) | undefined = undefined

  get promise(): Promise<A> {
    return (this.made ??= this.pending())
  }

  override adopt(other: Waiter<A, unknown>): boolean {
    if (!(other instanceof PromiseWaiter) || other.made !== undefined) return false
    other.made = this.promise
    return true
  }

  protected answer(exit: Exit.Exit<A, unknown>): void {
    const outcome = exit._tag === "Success" ? exit.value : Promise.reject(Cause.squash(exit.cause))
    if (this.resolve !== undefined) this.resolve(outcome)
    // `A` includes `undefined` when that is the outcome.
    else this.made = outcome === undefined ? (DONE as Promise<A>) : Promise.resolve(outcome)
  }

  private pending(): Promise<A> {
    return new Promise((resolve) => {
      this.resolve = resolve
    })
  }
}

/** The calls that one signal can abort. It has one listener for them all, as adding each would cost more than the last. */
const listeners = new WeakMap<
  AbortSignal,
  { readonly callers: Set<AbortableWaiter<never>>; readonly abort: () => void }
>()

class AbortableWaiter<A> extends Waiter<A, unknown> {
  constructor(
    private readonly signal: AbortSignal,
    private readonly resolve: (value: A) => void,
    private readonly reject: (error: unknown) => void
  ) {
    super()
    let listener = listeners.get(signal)
    if (listener === undefined) {
      const callers = new Set<AbortableWaiter<never>>()
      listeners.set(signal, (listener = { callers, abort: () => callers.forEach((caller) => caller.abort()) }))
      signal.addEventListener("abort", listener.abort)
    }
    listener.callers.add(this)
  }

  abort(): void {
    this.stopListening()
    this.reject(this.signal.reason)
    this.leave()
  }

  protected answer(exit: Exit.Exit<A, unknown>): void {
    this.stopListening()
    if (exit._tag === "Success") this.resolve(exit.value)
    else this.reject(Cause.squash(exit.cause))
  }

  private stopListening(): void {
    const listener = listeners.get(this.signal)
    listener?.callers.delete(this)
    if (listener?.callers.size !== 0) return
    listeners.delete(this.signal)
    this.signal.removeEventListener("abort", listener.abort)
  }
}

/** The signal among a call's options. `ids.map(users.load)` passes an index in their place, which has none. */
const signalOf = (options: CallOptions | number | undefined): AbortSignal | undefined =>
  typeof options === "object" ? (options?.signal ?? undefined) : undefined

const abortably = <I, A>(join: JoinWith<I, A>, input: I, signal: AbortSignal): Promise<A> =>
  new Promise((resolve, reject) => {
    if (typeof signal.addEventListener !== "function")
      throw invalid("A call", "signal", "something else", "an AbortSignal")
    if (signal.aborted) return reject(signal.reason)
    const caller = new AbortableWaiter(signal, resolve, reject)
    join(caller, input)
    // User code that ran during the join may have aborted it, before it had a seat to leave.
    if (signal.aborted) caller.leave()
  })

/** A method for Promise code, which joins some work. When its signal aborts, the caller leaves and rejects with the reason. */
export const method =
  <I, A>(join: JoinWith<I, A>) =>
  (input: I, options?: CallOptions | number): Promise<A> => {
    const signal = signalOf(options)
    if (signal !== undefined) return abortably(join, input, signal)
    const caller = new PromiseWaiter<A>()
    join(caller, input)
    return caller.promise
  }

/** One call of a `method` that has no input. */
export const promiseOf = <A>(join: Join<A, unknown>, options?: CallOptions | number): Promise<A> =>
  method<void, A>(join)(undefined, options)

/** Settles the caller with the fiber's exit, and interrupts the fiber if the caller leaves. */
export const joinFiber = <A, E>(fiber: Fiber.Fiber<A, E>, caller: Waiter<A, unknown>): void => {
  caller.waitingOn = { release: () => fiber.interruptUnsafe() }
  fiber.addObserver((exit) => {
    if (caller.waitingOn !== undefined) caller.settle(exit)
  })
}

/** Runs an effect for Promise code, up to its first wait before returning. The signal interrupts it. */
export const runPromise = <A, E>(effect: Effect.Effect<A, E>, options?: CallOptions | number): Promise<A> =>
  promiseOf((caller) => joinFiber(promiseHost.fork(effect), caller), options)

/** Gives user code its signal. That is made when it is first read, as it costs more than all else in a small batch. */
export class Abortable {
  #controller: AbortController | undefined

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal
  }

  static abort(abortable: Abortable, reason: unknown): void {
    ;(abortable.#controller ??= new AbortController()).abort(reason)
  }
}

/** Calls a plain or async function. What it throws is a typed failure, and an interruption aborts its signal. */
export const attempt = <A>(
  call: () => A | PromiseLike<A>,
  abortable?: Abortable,
  running?: Running
): Effect.Effect<A, unknown> =>
  Effect.callback<A, unknown>((resume) => {
    try {
      const result = call()
      if (!Predicate.isPromiseLike(result)) return resume(Effect.succeed(result))
      result.then(
        (value) => resume(Effect.succeed(value)),
        (error: unknown) => resume(Effect.fail(error))
      )
    } catch (error) {
      return resume(Effect.fail(error))
    }
    return abortable && Effect.sync(() => Abortable.abort(abortable, running?.stoppedBy))
  })

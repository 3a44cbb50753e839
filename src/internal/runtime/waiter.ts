/**
 * The synchronous inside that every face calls: a caller joins some work, may leave it, and is settled at most once.
 *
 * Settling runs the caller's own code on the spot, since a resumed fiber continues synchronously. That code may call
 * straight back into the service, so whoever settles a caller puts its own state in order first.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type * as Tracer from "effect/Tracer"

/** What a caller waits on. */
export interface Waitable {
  /** The caller has left, and must not be settled. */
  release(caller: Waiter<never, never>): void
  /** The batch or execution that is running for this seat, if one has begun. */
  readonly work?: object | undefined
}

/** A backlog holds one or two of these for each key, so each field of a caller shows in the benchmarks. */
export abstract class Waiter<A, E> {
  /** Set by the work that the caller joins, for as long as it waits. Busy subclasses define it, which is faster. */
  declare waitingOn: Waitable | undefined

  protected abstract answer(exit: Exit.Exit<A, E>): void

  /** The fiber that waits, when it is Effect code that called. */
  get fiber(): Fiber.Fiber<unknown, unknown> | undefined {
    return undefined
  }

  settle(exit: Exit.Exit<A, E>): void {
    this.waitingOn = undefined
    this.answer(exit)
  }

  leave(): void {
    const seat = this.waitingOn
    this.waitingOn = undefined
    seat?.release(this)
  }

  /** Returns true to answer for `other` too, which then needs no seat. Only callers that never leave may pair up. */
  adopt(_other: Waiter<A, E>): boolean {
    return false
  }

  /** Adds the spans of those who wait, until `spans` holds `most`. */
  addSpans(spans: Set<Tracer.AnySpan>, _most: number): void {
    const span = this.fiber?.cache.span
    if (span !== undefined) spans.add(span)
  }
}

/** Joins some work on behalf of `caller`. It never throws, and may settle the caller at once. */
export type Join<A, E> = (caller: Waiter<A, E>) => void

class FiberWaiter<A, E> extends Waiter<A, E> {
  override waitingOn: Waitable | undefined = undefined
  private exit: Exit.Exit<A, E> | undefined = undefined
  /** Made only for a caller that has to wait. */
  private deferred: Deferred.Deferred<A, E> | undefined = undefined

  constructor(
    private readonly waiting: Fiber.Fiber<unknown, unknown>,
    private join: Join<A, E> | undefined
  ) {
    super()
  }

  override get fiber() {
    return this.waiting
  }

  wait(): Effect.Effect<A, E> {
    const { join } = this
    this.join = undefined
    join?.(this)
    return this.exit ?? Deferred.await((this.deferred = Deferred.makeUnsafe()))
  }

  override leave(): undefined {
    super.leave()
  }

  protected answer(exit: Exit.Exit<A, E>): void {
    if (this.deferred === undefined) this.exit ??= exit
    else Deferred.doneUnsafe(this.deferred, exit)
  }
}

/** Joins for `fiber`, which must run the result. The cleanup is in place before the join, so no interruption can skip it. */
export const waitAs = <A, E>(fiber: Fiber.Fiber<unknown, unknown>, join: Join<A, E>): Effect.Effect<A, E> => {
  const caller = new FiberWaiter(fiber, join)
  return Effect.onExitPrimitive(Effect.suspend(caller.wait.bind(caller)), caller.leave.bind(caller))
}

/** Joins for the current fiber and waits. */
export const waitFor = <A, E>(join: Join<A, E>): Effect.Effect<A, E> => Effect.withFiber((fiber) => waitAs(fiber, join))

/** Hands the answer to a function. */
export class Callback<A, E> extends Waiter<A, E> {
  constructor(protected readonly answer: (exit: Exit.Exit<A, E>) => void) {
    super()
  }
}

/** Waits in the place of `target` for one step of its call, and leaves when `target` does. */
export class Relay<A, E> extends Callback<A, E> implements Waitable {
  constructor(
    private readonly target: Waiter<never, never>,
    then: (exit: Exit.Exit<A, E>) => void
  ) {
    super(then)
    target.waitingOn = this
  }

  override get fiber() {
    return this.target.fiber
  }

  release(): void {
    this.leave()
  }
}

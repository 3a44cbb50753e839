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
import type { Link } from "./list.ts"

/** What a caller waits on. */
export interface Seat {
  /** The caller has left, and must not be settled. */
  release(caller: Caller<never, never>): void
  /** The batch or execution that is running for this seat, if one has begun. */
  readonly work?: object | undefined
}

export abstract class Caller<A, E> implements Link {
  declare prev: this | undefined
  declare next: this | undefined
  /** Set by the work that the caller joins, for as long as it waits. */
  declare seat: Seat | undefined

  protected abstract answer(exit: Exit.Exit<A, E>): void

  /** The fiber that waits, when it is Effect code that called. */
  get fiber(): Fiber.Fiber<unknown, unknown> | undefined {
    return undefined
  }

  settle(exit: Exit.Exit<A, E>): void {
    this.seat = undefined
    this.answer(exit)
  }

  leave(): void {
    const seat = this.seat
    this.seat = undefined
    seat?.release(this)
  }

  /** Returns true to answer for `other` too, which then needs no seat. Only callers that never leave may pair up. */
  adopt(_other: Caller<A, E>): boolean {
    return false
  }

  /** Adds the spans of those who wait, until `spans` holds `most`. */
  addSpans(spans: Set<Tracer.AnySpan>, _most: number): void {
    const span = this.fiber?.cache.span
    if (span !== undefined) spans.add(span)
  }
}

/** Joins some work on behalf of `caller`. It never throws, and may settle the caller at once. */
export type Join<A, E> = (caller: Caller<A, E>) => void

class FiberCaller<A, E> extends Caller<A, E> {
  override prev: this | undefined = undefined
  override next: this | undefined = undefined
  override seat: Seat | undefined = undefined
  readonly deferred = Deferred.makeUnsafe<A, E>()

  constructor(private readonly waiting: Fiber.Fiber<unknown, unknown>) {
    super()
  }

  override get fiber() {
    return this.waiting
  }

  protected answer(exit: Exit.Exit<A, E>): void {
    Deferred.doneUnsafe(this.deferred, exit)
  }
}

/** Joins for the current fiber and waits. The cleanup is in place before the join, so no interruption can skip it. */
export const waitFor = <A, E>(join: Join<A, E>): Effect.Effect<A, E> =>
  Effect.withFiber((fiber) => {
    const caller = new FiberCaller<A, E>(fiber)
    return Effect.onExitPrimitive(
      Effect.suspend(() => {
        join(caller)
        return caller.deferred.effect ?? Deferred.await(caller.deferred)
      }),
      () => {
        caller.leave()
        return undefined
      }
    )
  })

/** Hands the answer to a function. */
export class Callback<A, E> extends Caller<A, E> {
  constructor(protected readonly answer: (exit: Exit.Exit<A, E>) => void) {
    super()
  }
}

/** Waits in the place of `target` for one step of its call, and leaves when `target` does. */
export class Relay<A, E> extends Callback<A, E> implements Seat {
  constructor(
    private readonly target: Caller<never, never>,
    then: (exit: Exit.Exit<A, E>) => void
  ) {
    super(then)
    target.seat = this
  }

  override get fiber() {
    return this.target.fiber
  }

  release(): void {
    this.leave()
  }
}

/** Many calls for one caller, who waits once for them all. */
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type { AsyncContext } from "./asyncContext.ts"
import { transition } from "./outbox.ts"
import { type Progress, type Waitable, Waiter } from "./waiter.ts"
import { invalid } from "../support/options.ts"

/** A service that answers one input at a time. */
export interface Answering<I, A, E> {
  readonly label: string
  join(input: I, waiter: Waiter<A, E>): void
}

class Slot<A, E> extends Waiter<A, E> {
  override waitingOn: Waitable | undefined = undefined
  exit: Exit.Exit<A, E> | undefined = undefined

  constructor(private readonly gathering: Gathering<A, E>) {
    super()
  }

  override get fiber() {
    return this.gathering.waiter.fiber
  }

  override get canLeave() {
    return this.gathering.waiter.canLeave
  }

  override get progress() {
    return this.gathering.waiter.progress ?? this.gathering
  }

  override callerContext() {
    return (this.gathering.context ??= super.callerContext())
  }

  protected answer(exit: Exit.Exit<A, E>): void {
    this.exit = exit
    this.gathering.countDown()
  }
}

class Gathering<A, E> implements Waitable, Progress {
  lastTurnAt = -Infinity
  context: AsyncContext | undefined = undefined
  readonly slots: Array<Slot<A, E>>
  /** One more than the slots with no exit, until all have joined. */
  private missing: number

  constructor(
    readonly waiter: Waiter<never, never>,
    count: number,
    private readonly done: (exits: Array<Exit.Exit<A, E>>) => void
  ) {
    this.slots = Array<Slot<A, E>>(count)
    this.missing = count + 1
  }

  countDown(): void {
    // Every slot has its exit once none is missing.
    if (--this.missing === 0) this.done(this.slots.map((slot) => slot.exit!))
  }

  release(): void {
    this.missing = Infinity
    // This skips the holes where inputs have yet to join.
    transition(() => this.slots.forEach((slot) => slot.leave()))
  }
}

/** Copies the inputs of a many-input call, or settles the caller with the reason why it cannot. */
export const listOf = <I>(label: string, inputs: Iterable<I>, waiter: Waiter<never, never>): Array<I> | undefined => {
  try {
    if (typeof inputs === "string" || !Predicate.isIterable(inputs)) {
      throw invalid(label, "inputs", `a value of type ${typeof inputs}`, "an array or another iterable of inputs")
    }
    return Array.from(inputs)
  } catch (defect) {
    waiter.settle(Exit.die(defect))
    return undefined
  }
}

/** Joins once for each input, and settles `waiter` with what `combine` makes of the exits, in input order. */
export const gather = <I, A, E, B, E2>(
  service: Answering<I, A, E>,
  inputs: Iterable<I>,
  waiter: Waiter<B, E2>,
  combine: (exits: Array<Exit.Exit<A, E>>) => Exit.Exit<B, E2>
): void => {
  const list = listOf(service.label, inputs, waiter)
  if (list === undefined) return
  const gathering = new Gathering<A, E>(waiter, list.length, (exits) => waiter.settle(combine(exits)))
  waiter.waitingOn = gathering
  for (let index = 0; index < list.length; index++) {
    const slot = (gathering.slots[index] = new Slot(gathering))
    // The index is within the list.
    service.join(list[index]!, slot)
    // User code that ran during the join may have made the caller leave.
    if (waiter.waitingOn !== gathering) return slot.leave()
  }
  gathering.countDown()
}

/** All the values, or the first failure in input order. */
export const allOrFirstFailure = <A, E>(exits: Array<Exit.Exit<A, E>>): Exit.Exit<Array<A>, E> => {
  const failure = exits.find(Exit.isFailure)
  // With no failure, all are successes.
  return failure ? Exit.failCause(failure.cause) : Exit.succeed(exits.map((exit) => (exit as Exit.Success<A>).value))
}

/** A lone call under a limiter: `limiter.run`. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { BatchError } from "../../Errors.ts"
import type * as Limiter from "../../Limiter.ts"
import type { Cancel } from "../runtime/host.ts"
import { deliver, guarded } from "../runtime/outbox.ts"
import { timeoutWith } from "../runtime/timeout.ts"
import type { Done } from "../runtime/work.ts"
import * as errors from "../support/errors.ts"
import { aString, check, ruleWhere, table } from "../support/options.ts"
import { endingOf, type LimiterCore, type Turn } from "./core.ts"
import { ANY } from "./quota.ts"
import { limitRules, retryAfterRule } from "./rules.ts"

export const limiterRules = { name: aString, ...limitRules, ...retryAfterRule }

export const aWeight = ruleWhere("a number from 0", (value) => typeof value === "number" && value >= 0)

const callOptions = table({ weight: aWeight })

/**
 * Calls `done` once, with a turn or with the reason why none came, perhaps before it returns. The result gives up the
 * wait. `done` may run foreign code.
 */
export const requestTurn = (limiter: LimiterCore, weight: number, done: Done<Turn, BatchError>): Cancel => {
  const { host, label, largest, maxWait } = limiter
  let stopWaiting: Cancel | undefined
  const answer = (exit: Exit.Exit<Turn, BatchError>) => guarded(() => done(exit))
  const cost = { items: 1, weight }
  let cancelDeadline: Cancel | undefined
  const demand = {
    fit: () => cost,
    begin: (turn: Turn) => {
      stopWaiting = undefined
      cancelDeadline?.()
      answer(Exit.succeed(turn))
    }
  }
  if (weight > largest.weight) answer(Exit.fail(errors.tooHeavy(label, weight, largest.weight)))
  else if (limiter.isFree) limiter.start(demand, ANY)
  else {
    const fiber = host.forkOn(deliver)(limiter.admit(demand))
    const refuse = (exit: Exit.Exit<never, BatchError>) => {
      stopWaiting?.()
      deliver(() => answer(exit))
    }
    if (fiber.pollUnsafe() === undefined) {
      cancelDeadline = host.after(maxWait, () => refuse(Exit.fail(errors.waitTimeout(label, maxWait))))
      stopWaiting = () => {
        stopWaiting = undefined
        cancelDeadline?.()
        fiber.interruptUnsafe()
      }
    }
    fiber.addObserver((exit) => {
      if (exit._tag === "Failure" && !Exit.hasInterrupts(exit)) refuse(Exit.failCause(exit.cause))
    })
  }
  return () => stopWaiting?.()
}

/** Ends a lone call's turn. */
export const endTurn = (limiter: LimiterCore, turn: Turn, exit: Exit.Exit<unknown, unknown>): void =>
  limiter.end(turn, endingOf(exit), exit._tag === "Failure" ? limiter.throttle(exit.cause) : undefined)

/** Runs one effect in a turn. It is the caller's own work, so it sees the caller's services and ends with the caller. */
export const limited = <A, E, R>(
  limiter: LimiterCore,
  effect: Effect.Effect<A, E, R>,
  options: Limiter.RunOptions | undefined
): Effect.Effect<A, E | BatchError, R> =>
  Effect.suspend(() => {
    const { label, timeout = Infinity } = limiter
    if (options !== undefined) check(label, callOptions, options)
    const admitted = Deferred.makeUnsafe<Turn, BatchError>()
    let turn: Turn | undefined
    let stopWaiting: Cancel | undefined
    const enter = Effect.suspend(() => {
      stopWaiting = requestTurn(limiter, options?.weight ?? 1, (exit) => {
        if (exit._tag === "Success") turn = exit.value
        Deferred.doneUnsafe(admitted, exit)
      })
      return Deferred.await(admitted)
    })
    const run = timeout === Infinity ? effect : timeoutWith(effect, timeout, () => errors.runTimeout(label, timeout))
    return Effect.onExitPrimitive(Effect.andThen(enter, run), (exit) => {
      if (turn === undefined) stopWaiting?.()
      else endTurn(limiter, turn, exit)
      return undefined
    })
  })

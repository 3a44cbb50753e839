/** The inside of a Limiter that is used alone. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { BatchError } from "../../Errors.ts"
import type * as Limiter from "../../Limiter.ts"
import * as errors from "../support/errors.ts"
import type { Cancel, Host } from "../runtime/host.ts"
import { aString, check, table } from "../support/options.ts"
import { DEFAULT_TIMEOUT, limitRules, Turn, LimiterCore } from "./core.ts"

const limiterOptions = table({ name: aString, ...limitRules })

/** Throws `InvalidOptions`. */
export const makeLimiter = (host: Host, options: Limiter.Options): LimiterCore => {
  const label = errors.labelOf("Limiter", options?.name)
  check(label, limiterOptions, options)
  return new LimiterCore(host, label, options, DEFAULT_TIMEOUT)
}

/** Runs one effect in a turn. It is the caller's own work, so it sees the caller's services and ends with the caller. */
export const limited = <A, E, R>(
  host: Host,
  turns: LimiterCore,
  effect: Effect.Effect<A, E, R>
): Effect.Effect<A, E | BatchError, R> =>
  Effect.suspend(() => {
    const { label, maxWait, timeout = Infinity } = turns
    const admitted = Deferred.makeUnsafe<void, BatchError>()
    let cancelWait: Cancel | undefined
    const answer = (exit: Exit.Exit<void, BatchError>) => {
      cancelWait?.()
      Deferred.doneUnsafe(admitted, exit)
    }
    const turn = new Turn(
      () => answer(Exit.void),
      (error) => answer(Exit.fail(error))
    )
    const enter = Effect.suspend(() => {
      turns.request(turn)
      if (turn.state === "waiting")
        cancelWait = host.after(maxWait, () => turn.refuse(errors.waitTimeout(label, maxWait)))
      return Deferred.await(admitted)
    })
    const run = Effect.timeoutOrElse(effect, {
      duration: timeout,
      orElse: () => Effect.fail(errors.runTimeout(label, timeout))
    })
    return Effect.onExitPrimitive(Effect.andThen(enter, run), () => {
      cancelWait?.()
      turns.end(turn)
      return undefined
    })
  })

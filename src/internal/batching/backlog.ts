import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { BatchError } from "../../Errors.ts"
import { deliver } from "../runtime/outbox.ts"
import type { Engine } from "./engine.ts"

/**
 * Works off the batches that could not start at once: takes the next lane, waits for a turn, and again. It holds the
 * engine's one place in the limiter's line, so services that share a limiter alternate. Which batch starts is chosen
 * when the turn comes, and that batch starts in its own async context and runs on no fiber of this one's.
 */
export const forkBacklog = <I, A, E>(engine: Engine<I, A, E>): Fiber.Fiber<void, BatchError> => {
  const { host, limiter } = engine.settings
  const { lanes } = engine.buffer
  const { scheduler } = host
  const giveWay = Effect.callback<void>((resume) => Effect.sync(host.nextTurn(() => resume(Effect.void))))
  const afterStart = Effect.withFiber((fiber) =>
    engine.wantsTurn && scheduler.shouldYield(fiber) ? Effect.andThen(giveWay, next) : next
  )
  const next: Effect.Effect<void, BatchError> = Effect.suspend(() => {
    if (!engine.wantsTurn) return Effect.void
    return Effect.andThen(lanes.peek() === undefined ? lanes.awaitLane() : limiter.admit(engine), afterStart)
  })
  return host.forkOn(deliver)(next)
}

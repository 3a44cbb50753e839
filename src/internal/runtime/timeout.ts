import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { forkOnStack } from "./execution.ts"
import { type Cancel, Host } from "./host.ts"
import { deliver } from "./outbox.ts"
import { waitForFiber } from "./waiter.ts"

/**
 * `Effect.timeout` for calls that may nest to any depth: Effect's own starts, ends and interrupts a chain of them on one
 * stack. Like that one, it waits for the effect's finalizers.
 */
export const timeoutWith = <A, E, R, E2>(
  effect: Effect.Effect<A, E, R>,
  millis: number,
  onTimeout: () => E2
): Effect.Effect<A, E | E2, R> =>
  Effect.withFiber(({ context }) => {
    let fiber: Fiber.Fiber<A, E> | undefined
    let cancelDeadline: Cancel | undefined
    let isLate = false
    const interrupt = () => deliver(() => fiber?.interruptUnsafe())
    const run = Effect.suspend(() => {
      // The context is the caller's, which has `R`.
      fiber = forkOnStack(context, effect as Effect.Effect<A, E>)
      const early = fiber.pollUnsafe()
      if (early !== undefined) return early
      cancelDeadline = new Host(context, "fibers").after(millis, () => {
        isLate = true
        interrupt()
      })
      return Effect.flatMap(Effect.exit(waitForFiber(fiber)), (exit): Exit.Exit<A, E | E2> =>
        isLate ? Exit.fail(onTimeout()) : exit
      )
    })
    return Effect.onExitPrimitive(run, () => {
      cancelDeadline?.()
      if (fiber === undefined || fiber.pollUnsafe() !== undefined) return undefined
      interrupt()
      return Effect.asVoid(Effect.exit(waitForFiber(fiber)))
    })
  })

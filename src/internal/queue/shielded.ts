import type * as Effect from "effect/Effect"
import type { Host } from "../runtime/host.ts"
import { waitFor } from "../runtime/waiter.ts"

/**
 * Waits for what others wait for too. A Deferred resumes its waiters on the stack of whoever ends it, so a caller that
 * throws would stop that code and the waiters behind it. This one is resumed through the outbox.
 */
export const shielded = <A, E>(host: Host, shared: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  waitFor((waiter) => {
    waiter.waitingOn = { release: host.when(shared, (exit) => waiter.settle(exit)) }
  })

/** Where the logs, metrics and spans of Promise code go. */
import type * as Context from "effect/Context"

/** The options that every constructor takes. */
export interface Observers {}

export const observerRules = {}

/** The services of a host. Equal options must give the same Context, as meters are kept by it. */
export const contextOf = (base: Context.Context<never>, _observers: Observers): Context.Context<never> => base

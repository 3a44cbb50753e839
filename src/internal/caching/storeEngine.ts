import { Engine } from "../batching/engine.ts"
import { type Plain, type Run, settingsOf } from "../batching/settings.ts"
import type { Host } from "../runtime/host.ts"
import { LimiterCore } from "../limiting/core.ts"

/** An engine for calls to a cache store. It has no limits: `Health` gives each call its deadline. */
export const storeEngine = <I, A, E>(
  host: Host,
  label: string,
  run: Run<I, A, E>,
  options: Plain<I, E> = {}
): Engine<I, A, E> => {
  const limiter = new LimiterCore(host, label, {}, undefined)
  return new Engine(settingsOf(host, label, { capacity: Infinity, ...options }, { run, limiter, unobserved: true }))
}

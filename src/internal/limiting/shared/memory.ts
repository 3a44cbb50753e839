import * as Effect from "effect/Effect"
import { Ledger } from "./ledger.ts"
import type { Store } from "./store.ts"

/** A limit store in this process's memory. It holds no timer, and by default reads the calling fiber's clock. */
export const memoryStore = (readClock?: () => number): Store => {
  const ledgers = new Map<string, Ledger>()
  const watchers = new Map<string, (millis: number) => void>()
  let sweepAt = 0

  /** Names that are out of use go each time their number has doubled. */
  const sweep = (now: number) => {
    for (const [name, ledger] of ledgers) if (ledger.expiresAt <= now) ledgers.delete(name)
    sweepAt = 2 * ledgers.size
  }

  return {
    exchange: (name, report) =>
      Effect.clockWith((clock) => {
        const now = readClock?.() ?? Number(clock.monotonicTimeNanosUnsafe()) / 1e6
        if (ledgers.size > sweepAt) sweep(now)
        const ledger = ledgers.get(name) ?? new Ledger()
        ledgers.set(name, ledger)
        const wakes = new Map<string, number>()
        const reply = ledger.exchange(now, report, wakes)
        for (const [member, millis] of wakes) watchers.get(member)?.(millis)
        return Effect.succeed(reply)
      }),
    watch: (member, wake) =>
      Effect.callback<never>(() => {
        watchers.set(member, wake)
        wake(0)
        return Effect.sync(() => watchers.get(member) === wake && watchers.delete(member))
      })
  }
}

import * as Effect from "effect/Effect"
import type { Cancel, Host } from "../../runtime/host.ts"
import { backoff } from "../../support/backoff.ts"

/** A waiting member calls `keep` at least once a second. */
const UNUSED_FOR = 1500
/** Fewer failures in a row may be the start of an outage, which has a warning of its own. */
const FAILURES_TO_WARN = 5

/** Listens for wake-ups while a member has to wait, and a little longer, so that the next wait needs no new connection. */
export class Watch {
  private keptAt = 0
  private cancel: Cancel | undefined = undefined
  private hasWarned = false

  constructor(
    private readonly host: Host,
    private readonly label: string,
    private readonly listen: () => Effect.Effect<never, unknown>
  ) {}

  keep(): void {
    this.keptAt = this.host.now()
    this.cancel ??= this.host.when(Effect.raceFirst(this.listenAgain(1), this.untilUnused()), () => {
      this.cancel = undefined
    })
  }

  stop(): void {
    this.cancel?.()
    this.cancel = undefined
  }

  private untilUnused(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const left = this.keptAt + UNUSED_FOR - this.host.now()
      return left < 1 ? Effect.void : Effect.andThen(this.host.sleep(left), this.untilUnused())
    })
  }

  private listenAgain(attempt: number): Effect.Effect<never> {
    const { host, label } = this
    return Effect.suspend(() => {
      const began = host.now()
      return Effect.catchCause(Effect.suspend(this.listen), (cause) => {
        const failures = host.now() - began > UNUSED_FOR ? 1 : attempt
        if (failures === FAILURES_TO_WARN && !this.hasWarned) {
          this.hasWarned = true
          host.log("Warn", `${label}: the store's wake-ups cannot be heard, so a turn may come a second late`, cause)
        }
        return Effect.andThen(host.sleep(backoff(50, 5000, failures)), this.listenAgain(failures + 1))
      })
    })
  }
}

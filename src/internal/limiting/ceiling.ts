import type { Sample } from "./controller.ts"

/**
 * After a refusal the ceiling holds for some times the pause, which keeps pauses to a small share of the time. A low one
 * is tried sooner, as one more call is worth more there.
 */
const pausesToHold = (limit: number) => Math.max(15, Math.min(1.5 * limit, 50))
const LONGEST_HOLD = 120_000
/** A refusal under a ceiling that still holds shows that one call fewer is not enough. */
const FURTHER_CUT = 0.8

/** The most calls at once that the backend is known to take, without refusing them or letting them time out. */
export class Ceiling {
  value = Infinity
  private holdUntil = -Infinity
  private step = 1
  private firstRefusal = { at: -Infinity, limit: 0 }

  /** The backend took the calls that ran when this one began, and no more. */
  refused({ endedAt, pause = 0, runningAtStart, startedAt }: Sample, limit: number): void {
    // Calls that were under way together are refused together, and between them halve the limit at most.
    const isFirst = startedAt > this.firstRefusal.at || (startedAt === this.firstRefusal.at && endedAt > startedAt)
    if (isFirst) this.firstRefusal = { at: endedAt, limit }
    const taken = Math.min(runningAtStart - 1, isFirst && endedAt < this.holdUntil ? limit * FURTHER_CUT : limit)
    const hold = Math.min(pausesToHold(limit) * Math.max(pause, endedAt - startedAt), LONGEST_HOLD)
    this.lower(Math.max(taken, this.firstRefusal.limit / 2), endedAt + hold)
  }

  timedOut({ endedAt, startedAt }: Sample, limit: number): void {
    this.lower(limit / 2, endedAt + (endedAt - startedAt))
  }

  /** A round at the ceiling went well. Once the hold is over the ceiling rises, twice as far each time. */
  reached(now: number): void {
    if (now < this.holdUntil) return
    this.value += this.step
    this.step *= 2
  }

  private lower(value: number, holdUntil: number): void {
    this.value = Math.max(1, Math.min(this.value, Math.floor(value)))
    this.holdUntil = holdUntil
    this.step = 1
  }
}

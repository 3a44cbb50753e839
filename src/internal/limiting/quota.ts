import * as MutableList from "effect/MutableList"

/** Times come from whole nanoseconds, so a smaller difference is rounding and no reason to wait. */
const ROUNDING = 5e-7

/** The arithmetic of `rate` and `gap`. It remembers times and holds no timer. All values are milliseconds. */
export class Pace {
  /** The starts after `oldestStart`. Together they are the latest `limit` starts at most. */
  private readonly laterStarts = MutableList.make<number>()
  private oldestStart: number | undefined = undefined
  private lastEnd = -Infinity

  constructor(
    private readonly rate: { readonly limit: number; readonly per: number } | undefined,
    private readonly gap: number
  ) {}

  /** How long the next start must wait. */
  delay(now: number): number {
    let earliest = this.lastEnd === -Infinity ? now : this.lastEnd + this.gap
    if (this.rate !== undefined && this.oldestStart !== undefined && this.laterStarts.length + 1 >= this.rate.limit) {
      earliest = Math.max(earliest, this.oldestStart + this.rate.per)
    }
    return earliest - now > ROUNDING ? earliest - now : 0
  }

  started(now: number): void {
    if (this.rate === undefined) return
    MutableList.append(this.laterStarts, now)
    while (
      this.oldestStart === undefined ||
      this.laterStarts.length >= this.rate.limit ||
      (this.laterStarts.length > 0 && this.oldestStart + this.rate.per <= now)
    ) {
      const next = MutableList.take(this.laterStarts)
      if (next === MutableList.Empty) return
      this.oldestStart = next
    }
  }

  ended(now: number): void {
    this.lastEnd = now
  }
}

/** The arithmetic of `rate`. It remembers times and holds no timer. All times are milliseconds. */
import type * as Limiter from "../../Limiter.ts"
import { millisOf } from "../support/options.ts"

/** What a start takes from the rates, beside one call. */
export interface Cost {
  readonly items: number
  readonly weight: number
}

export const NOTHING: Cost = { items: 0, weight: 0 }
export const ANY: Cost = { items: Infinity, weight: Infinity }

export interface Rate {
  readonly limit: number
  readonly per: number
  readonly unit: "calls" | keyof Cost
}

/** The option must have passed its rule. */
export const ratesOf = (option: Limiter.Options["rate"]): Array<Rate> =>
  [option ?? []].flat().map(({ limit, per, unit = "calls" }) => ({ limit, per: millisOf(per), unit }))

/** The most that one start may cost. */
export const largestCost = (rates: ReadonlyArray<Rate>): Cost => {
  const least = (of: Rate["unit"]) => Math.min(...rates.map(({ limit, unit }) => (unit === of ? limit : Infinity)))
  return { items: least("items"), weight: least("weight") }
}

/** Times come from whole nanoseconds, so a smaller difference is rounding and no reason to wait. */
export const ROUNDING = 5e-7

/** A batch is not cut to less than this share of a rate's limit, as each piece takes a call. */
export const SMALLEST_CUT = 0.04

/** Nor is it cut if all of it can start within this share of the rate's period. */
const SHORT_WAIT = 0.02

/** What was spent within the latest period of one rate. */
class SlidingWindow {
  private spendings: Array<{ readonly until: number; readonly amount: number }> = []
  private oldest = 0
  private spent = 0

  constructor(readonly rate: Rate) {}

  amountOf(cost: Cost): number {
    return this.rate.unit === "calls" ? 1 : cost[this.rate.unit]
  }

  left(now: number): number {
    for (
      let one = this.spendings[this.oldest];
      one && one.until - now <= ROUNDING;
      one = this.spendings[++this.oldest]
    ) {
      this.spent -= one.amount
    }
    if (2 * this.oldest > this.spendings.length) {
      this.spendings = this.spendings.slice(this.oldest)
      this.oldest = 0
      // Added anew, so that fractions leave no rounding behind.
      this.spent = this.spendings.reduce((sum, { amount }) => sum + amount, 0)
    }
    return this.rate.limit - this.spent
  }

  delay(now: number, amount: number): number {
    let until = now
    for (let left = this.left(now), index = this.oldest; left < amount; index++) {
      const one = this.spendings[index]
      if (one === undefined) break
      left += one.amount
      until = one.until
    }
    return until - now
  }

  spend(now: number, amount: number): void {
    if (amount === 0) return
    this.left(now)
    this.spendings.push({ until: now + this.rate.per, amount })
    this.spent += amount
  }
}

/** Several rates, of which a start takes from all or from none. */
export class Quota {
  private readonly windows: Array<SlidingWindow>

  constructor(rates: ReadonlyArray<Rate>) {
    this.windows = rates.filter(({ limit }) => limit < Infinity).map((rate) => new SlidingWindow(rate))
  }

  /** How long a start must wait that costs `most` as a whole, and can be cut down to `least`. */
  delay(now: number, most: Cost, least: Cost = most): number {
    let delay = 0
    for (const window of this.windows) {
      const { limit, per } = window.rate
      const whole = window.delay(now, window.amountOf(most))
      const cut = Math.min(window.amountOf(most), Math.max(window.amountOf(least), limit * SMALLEST_CUT))
      const part = window.delay(now, cut)
      delay = Math.max(delay, whole - part <= per * SHORT_WAIT && per < Infinity ? whole : part)
    }
    return delay
  }

  /** The most that a start may cost now. */
  allowance(now: number): Cost {
    return largestCost(this.windows.map((window) => ({ ...window.rate, limit: window.left(now) })))
  }

  spend(now: number, cost: Cost): void {
    for (const window of this.windows) window.spend(now, window.amountOf(cost))
  }
}

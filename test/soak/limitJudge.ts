/** The backend behind the fleet's shared limiter. It orders calls, and checks what arrives against the limits. */
import { setTimeout as sleep } from "node:timers/promises"
import type { Random } from "../model/random.ts"
import { busiestPeriod } from "../support/fleet/auditor.mjs"
import { KILLED, type Remote } from "./remote.ts"
import type { Tally } from "./tally.ts"

/** The lease outlasts a freeze and an outage in a row, so a member that lives never loses its turns. */
export const LIMITS = {
  concurrency: 8,
  rate: [
    { limit: 60, per: 500 },
    { limit: 500, per: 1000, unit: "weight" }
  ],
  lease: 10_000,
  maxWait: 3000
}

export class LimitJudge {
  private readonly calls: Array<{ startedAt: number; weight: number }> = []
  private readonly open = new Set<{ member: Remote }>()

  constructor(
    private readonly tally: Tally,
    private readonly random: Random
  ) {}

  act(member: Remote): void {
    const { random, tally } = this
    member.order("limited", [random.pick(1, 2, 5, 20), random.maybe(0.2, 0, 5, 50)], ({ error }) => {
      tally.note(error === undefined ? "limited calls" : `limited calls: ${error}`)
      const isExpected = [undefined, KILLED, "left", "slow down", "WaitTimeout"].includes(error)
      tally.require("wrong", isExpected, `a limited call failed: ${error}`)
    })
  }

  async serve([call], member: Remote) {
    const { open, random, tally } = this
    const running = { member }
    this.calls.push(call)
    open.add(running)
    const count = [...open].filter((each) => !each.member.hasEnded).length
    tally.require("wrong", count <= LIMITS.concurrency, `${count} limited calls run at once`)
    await sleep(random.pick(0, 5, 30))
    open.delete(running)
    return [random.chance(0.005) ? { refused: "slow down" } : {}]
  }

  async isServed(member: Remote): Promise<boolean> {
    return (await member.ask(2 * LIMITS.maxWait, "limited", 1)) === true
  }

  account(): void {
    for (const rate of LIMITS.rate) {
      const most = busiestPeriod(this.calls, rate, "startedAt")
      this.tally.note(`most ${rate.unit ?? "calls"} in a period, of ${rate.limit}:`, most)
      this.tally.require("wrong", most <= rate.limit, `a period held ${most}, of a limit of ${rate.limit}`)
    }
  }
}

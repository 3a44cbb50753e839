/** A process that plays random schedules until it has made its share of operations. */
import { setImmediate } from "node:timers/promises"
import { KINDS } from "../model/kinds.ts"
import { liveBytes } from "./heap.ts"

const { firstSeed, kind, share, stride } = JSON.parse(process.argv[2])
const { play, scheduleOf } = KINDS[kind]
const GROUP = 100
const FAULT = /^(run fault|hook fault|store \w+|interrupt|leave|throwing caller)$/

let seed = firstSeed
let made = 0

const playUpTo = async (operations: number) => {
  while (made < operations) {
    const report = { operations: 0, faults: 0, schedules: GROUP, violations: [], nextSeed: seed + GROUP * stride }
    for (; seed < report.nextSeed; seed += stride) {
      const { seen, violations } = await play(scheduleOf(seed))
      report.operations += seen.operations
      for (const [what, count] of Object.entries(seen)) if (FAULT.test(what)) report.faults += count
      if (violations.length > 0) report.violations.push({ ...violations[0], seed })
    }
    made += report.operations
    process.send(report)
    await setImmediate()
  }
  return liveBytes()
}

const warm = await playUpTo(share / 4)
process.send({ heapGrowth: (await playUpTo(share)) - warm }, () => process.disconnect())

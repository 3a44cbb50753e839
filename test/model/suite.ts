/**
 * Random schedules, checked against guarantees 1 to 8. MODEL_SEED plays one seed alone, and MODEL_SCHEDULES sets how
 * many are played.
 */
import { describe, expect, it } from "vitest"
import { explain, play } from "./play.ts"
import { scheduleOf } from "./schedule.ts"

const ONLY = process.env.MODEL_SEED
const GROUP = 500

const seen: Record<string, number> = {}

const check = (seed: number) => {
  const schedule = scheduleOf(seed)
  const world = play(schedule)
  if (world.violations.length > 0) throw new Error(explain(schedule, world.violations[0]))
  for (const [what, count] of Object.entries(world.seen)) seen[what] = (seen[what] ?? 0) + count
}

/** Plays the first `count` seeds, which must reach each thing that is checked `leastSeen` times. */
export const playSchedules = (count: number, leastSeen: number) => {
  const schedules = Number(process.env.MODEL_SCHEDULES ?? count)
  if (ONLY) it(`the guarantees hold for seed ${ONLY}`, () => check(Number(ONLY)))

  describe.skipIf(ONLY)("random schedules", () => {
    for (let from = 0; from < schedules; from += GROUP) {
      it(`keep the guarantees, for seeds from ${from}`, { timeout: 120_000 }, () => {
        for (let seed = from; seed < Math.min(from + GROUP, schedules); seed++) check(seed)
      })
    }

    it("reach every step, trigger, error and fault, so that no check is idle", () => {
      const errors = "RunTimeout WaitTimeout BadResult Overloaded TooHeavy Cancelled Closed".split(" ")
      const expected = [
        ..."load loadMany loadEach prime complete invalidate invalidateAll submit submitAll push pushAll".split(" "),
        ..."interrupt flush pause resume clear close setConcurrency limited hook onError reentrant".split(" "),
        ..."size weight window flush close retry isolate heartbeat".split(" ").map((trigger) => `trigger ${trigger}`),
        ..."fail failAfter die throw garble hang".split(" ").map((fault) => `store ${fault}`),
        ...errors.map((reason) => `error ${reason}`),
        "error of the user's",
        "run interrupted",
        "sure hit"
      ]
      expect(expected.filter((what) => !(seen[what] >= leastSeen))).toEqual([])
    })
  })
}

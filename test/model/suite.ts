/** Random schedules as tests. MODEL_SEED plays one seed alone, and MODEL_SCHEDULES sets how many are played. */
import { describe, expect, it } from "vitest"
import { type Kind, KINDS, repeatCommand } from "./kinds.ts"
import { printed, shrink } from "./shrink.ts"

const ONLY = process.env.MODEL_SEED
const GROUP = 500
const timeout = 300_000

/** The seed, the shortest schedule found that fails the same way, and what happens in it. */
const explain = async (kind: Kind, schedule, violation): Promise<string> => {
  const { play } = KINDS[kind]
  const smallest = await shrink(schedule, async (candidate) => {
    const [first] = (await play(candidate)).violations
    return first?.guarantee === violation.guarantee && first.kind === violation.kind
  })
  return [
    `Seed ${schedule.seed} breaks guarantee ${violation.guarantee}: ${violation.message}`,
    `Repeat it with: ${repeatCommand(kind, schedule.seed)}`,
    printed(smallest),
    ...(await play(smallest)).trace.slice(0, 200)
  ].join("\n")
}

/** Plays the first `count` seeds, which must bring about each thing that is checked `leastSeen` times. */
export const playSchedules = (kind: Kind, count: number, leastSeen: number) => {
  const { play, reaches, scheduleOf } = KINDS[kind]
  const schedules = Number(process.env.MODEL_SCHEDULES ?? count)
  const seen: Record<string, number> = {}

  const check = async (seed: number) => {
    const schedule = scheduleOf(seed)
    const played = await play(schedule)
    if (played.violations.length > 0) throw new Error(await explain(kind, schedule, played.violations[0]))
    for (const [what, times] of Object.entries(played.seen)) seen[what] = (seen[what] ?? 0) + times
  }

  if (ONLY) it(`the guarantees hold for seed ${ONLY}`, { timeout }, () => check(Number(ONLY)))

  describe.skipIf(ONLY)("random schedules", () => {
    for (let from = 0; from < schedules; from += GROUP) {
      it(`keep the guarantees, for seeds from ${from}`, { timeout }, async () => {
        for (let seed = from; seed < Math.min(from + GROUP, schedules); seed++) await check(seed)
      })
    }

    it("reach every step, trigger, error and fault, so that no check is idle", () => {
      expect(reaches.filter((what) => !(seen[what] >= leastSeen))).toEqual([])
    })
  })
}

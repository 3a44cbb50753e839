/** The first stage: the schedules of the model tests, many more of them, in processes that are watched for a stall. */
import { once } from "node:events"
import { startChild } from "./children.ts"
import { Tally } from "./tally.ts"

const OPERATIONS = 1_000_000
const PLAYERS = 2
const LONGEST_SILENCE = 30_000

const watchPlayer = async (tally: Tally, firstSeed: number) => {
  const child = startChild("player.ts", { firstSeed, stride: PLAYERS, share: OPERATIONS / PLAYERS })
  const watchdog = setTimeout(() => child.kill("SIGKILL"), LONGEST_SILENCE)
  let reached = firstSeed
  child.on("message", ({ faults, heapGrowth, nextSeed, operations, schedules, violations }) => {
    watchdog.refresh()
    if (heapGrowth !== undefined) return tally.grew(heapGrowth)
    reached = nextSeed
    tally.operations += operations
    tally.faults += faults
    tally.note("schedules", schedules)
    for (const { guarantee, message, seed, symptom } of violations) {
      const repeat = `MODEL_SEED=${seed} npx vitest run test/model/model.test.ts`
      tally.require(symptom, false, `guarantee ${guarantee}: ${message}. Repeat it with: ${repeat}`)
    }
  })
  const [code] = await once(child, "close")
  clearTimeout(watchdog)
  if (child.killed) tally.require("hung", false, `a player stalled after seed ${reached}`)
  else tally.require("wrong", code === 0, `a player crashed after seed ${reached}`)
}

export const soakSchedules = async (seed: number): Promise<Tally> => {
  const tally = new Tally()
  await Promise.all(Array.from({ length: PLAYERS }, (_, index) => watchPlayer(tally, seed + index)))
  return tally
}

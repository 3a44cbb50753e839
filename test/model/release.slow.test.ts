// The first release mixes requests and gets stuck. Schedules that did not notice would prove nothing of a later one.
import { expect, it, onTestFinished } from "vitest"
import { facesOf } from "../support/faces.ts"
import { checkOutRelease, hasRelease } from "../support/release.ts"
import { playRequests } from "./requests/play.ts"
import { requestScheduleOf } from "./requests/schedule.ts"

const SCHEDULES = 1000

const FAULTS = [
  "run saw another request's context",
  "a hook saw another request's context",
  "a predicate saw another request's context",
  "an option was asked twice",
  "an option was asked off its caller's stack",
  "an item went in another tenant's batch",
  "a caller got another's answer",
  "a caller got an error that is not its own",
  "a call hung",
  "a chain did not give its value",
  "a pushed item vanished"
]

const facesOfRelease = async () => {
  const release = checkOutRelease()
  onTestFinished(release.remove)
  return facesOf(await release.load("index.ts"), await release.load("promise/index.ts"))
}

it.runIf(hasRelease())(
  "the schedules of requests find each fault of the first release",
  { timeout: 600_000 },
  async () => {
    const faces = await facesOfRelease()
    const counts: Record<string, { Effect: number; Promise: number }> = {}
    for (let index = 0; index < SCHEDULES; index++) {
      const schedule = requestScheduleOf(2 * index)
      const { violations } = await playRequests(schedule, faces)
      const kinds = new Set(violations.map(({ kind }) => kind))
      for (const row of ["played", ...(kinds.size > 0 ? ["failed", ...kinds] : [])]) {
        counts[row] ??= { Effect: 0, Promise: 0 }
        counts[row][schedule.face]++
      }
    }
    console.table(counts)
    expect(FAULTS.filter((fault) => counts[fault] === undefined)).toEqual([])
    expect(counts["the schedule could not be played"]).toBeUndefined()
  }
)

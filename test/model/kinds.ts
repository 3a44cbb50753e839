/** The two kinds of random schedule, as the tests and the soak play them. */
import * as EffectApi from "effect-batchloader"
import * as PromiseApi from "effect-batchloader/promise"
import { facesOf } from "../support/faces.ts"
import { play } from "./play.ts"
import { playRequests } from "./requests/play.ts"
import { requestScheduleOf } from "./requests/schedule.ts"
import { scheduleOf } from "./schedule.ts"

const FACES = facesOf(EffectApi, PromiseApi)

const words = (text: string, prefix = "") => text.split(" ").map((word) => prefix + word)

/** `reaches` is what the schedules must bring about, so that no check is idle. */
export const KINDS = {
  /** Guarantees 1 to 8, in Effect code, with the scheduler turned by hand. */
  model: {
    scheduleOf,
    play,
    reaches: [
      ...words("load loadMany loadEach prime complete invalidate invalidateAll submit submitAll push pushAll"),
      ...words("interrupt flush pause resume clear close setConcurrency limited hook onError reentrant"),
      ...words("size weight window flush close retry isolate heartbeat", "trigger "),
      ...words("fail failAfter die throw garble hang", "store "),
      ...words("RunTimeout WaitTimeout BadResult Overloaded TooHeavy Cancelled Closed", "error "),
      "error of the user's",
      "run interrupted",
      "sure hit"
    ]
  },
  /** Guarantees 1, 7, 8, 10 and 11, on both faces, with each call in an async context of its own. */
  requests: {
    scheduleOf: requestScheduleOf,
    play: (schedule) => playRequests(schedule, FACES),
    reaches: [
      ...words("Effect Promise", "face "),
      ...words("one many push through limited chain leave flush invalidate clear pause resume setConcurrency close"),
      ...words("hook onError reentrant adaptive retryAfter"),
      ...words("size weight window flush close retry isolate", "trigger "),
      ...words("calls items weight", "full rate of "),
      ...words("RunTimeout WaitTimeout Overloaded TooHeavy Cancelled Closed", "error "),
      "error of the user's",
      "throwing caller",
      "deep chain",
      "late slot",
      "ordered retry",
      "concurrency 0"
    ]
  }
}

export type Kind = keyof typeof KINDS

export const repeatCommand = (kind: Kind, seed: number) =>
  `MODEL_SEED=${seed} npx vitest run test/model/${kind}.test.ts`

// Drives real batchers against the simulated backend. Their clock and their scheduler are the timeline.
import { Effect, Schedule } from "effect"
import { Batcher } from "effect-batchloader"
import { Backend } from "./backend.mjs"
import { CAPACITIES, DURATION, randomFrom, STEP } from "./scenarios.mjs"
import { contextOf, Timeline } from "./timeline.mjs"

/** More than any limit, so that there is always a backlog. */
const CALLERS = 250
const SAMPLE_EVERY = 250

/** Each caller has a partition of its own, so its items make one batch of just their number. */
const client = Effect.fnUntraced(function* ({ backend, concurrency, limits, random, scenario, timeline }) {
  const batcher = yield* Batcher.make({
    run: (items) =>
      Effect.callback((resume) => {
        backend.call(items.length, (refusal) => resume(refusal ? Effect.fail(refusal) : Effect.succeed(items)))
      }),
    partition: (caller) => caller,
    concurrency,
    maxWait: Infinity,
    retry: Schedule.forever,
    retryAfter: (error) => error.retryAfter
  })
  const ask = (caller) =>
    Effect.suspend(() => batcher.submitAll(Array(scenario.sizeOf({ random, time: timeline.now })).fill(caller)))
  const watch = Effect.map(batcher.stats, (stats) => limits.push({ time: timeline.now, limit: stats.concurrency }))
  const callers = Array.from({ length: CALLERS }, (_, caller) => Effect.forever(ask(caller)))
  yield* Effect.all([...callers, Effect.repeat(watch, Schedule.spaced(SAMPLE_EVERY))], { concurrency: "unbounded" })
}, Effect.scoped)

/** What the backend saw in the whole run and in each step, and the limit over time. */
export const simulate = (scenario, concurrency, seed) => {
  const timeline = new Timeline()
  const backend = new Backend(timeline, scenario, seed)
  const limits = []
  const setting = { backend, concurrency, limits, random: randomFrom(seed + 1000), scenario, timeline }
  const clients = Array.from({ length: scenario.clients ?? 1 }, () => client(setting))
  const fiber = Effect.runForkWith(contextOf(timeline))(Effect.all(clients, { concurrency: "unbounded" }))
  timeline.runUntil(DURATION)
  if (fiber.pollUnsafe() !== undefined) throw new Error(`${scenario.title} ended early: ${String(fiber.pollUnsafe())}`)
  return {
    ...backend.account(0, DURATION),
    steps: CAPACITIES.map((_, step) => backend.account(step * STEP, (step + 1) * STEP)),
    refusals: backend.refusals,
    limits
  }
}

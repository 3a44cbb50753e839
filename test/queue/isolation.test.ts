// Guarantees 10 and 11, in a queue's consumer.
import { Effect, Exit, Schema, Scope } from "effect"
import { DurableQueue } from "effect-batchloader"
import { memoryQueueStore } from "effect-batchloader/promise"
import { expect, it } from "vitest"
import { consoleLines } from "../redis/cache-support.ts"
import { outcome } from "../support/promise.ts"
import { asRequest, build, currentRequest, thrower, virtualTime } from "../support/requests.ts"
import { openQueue } from "./support.ts"

it("a consumer's run and onError see the context where it was started, and never a producer's", async () => {
  const [time, queue, seen] = [virtualTime(), asRequest("home", () => openQueue(memoryQueueStore())), []]
  const note = (what) => void seen.push(`${what} in ${currentRequest()}`)
  asRequest("worker", () =>
    queue.consume({
      concurrency: 2,
      backoff: { delay: 5 },
      run: (_items, { deliveries }) => (note("run"), deliveries[0].attempt === 1 && Promise.reject(new Error("down"))),
      onError: () => note("onError")
    })
  )
  for (const name of ["a", "b"]) {
    await time.finish(asRequest(name, () => queue.offer(name)))
    await time.advance(2000)
  }
  const delivery = ["run in worker", "onError in worker", "run in worker"]
  expect(seen).toEqual([...delivery, ...delivery])
  await time.finish(queue.close())
})

it("a consumer follows a chain of 2,000 items, each offered by the run of the last", async () => {
  const [time, queue] = [virtualTime(), openQueue(memoryQueueStore())]
  const end = new Promise((resolve) => queue.consume({ run: ([n]) => (n === 0 ? resolve("end") : queue.offer(n - 1)) }))
  await queue.offer(2000)
  expect(await time.finish(end)).toBe("end")
  await time.finish(queue.close())
})

it("a consumer awaits an async isolate", async () => {
  const [time, queue, sizes] = [virtualTime(), openQueue(memoryQueueStore()), []]
  await queue.offerAll([1, 2])
  const run = (items) => Promise.reject(new Error(`run ${sizes.push(items.length)}`))
  queue.consume({ run, maxAttempts: 1, isolate: async () => false, onError: () => {} })
  await time.advance(100)
  expect(sizes).toEqual([2])
  await time.finish(queue.close())
})

it("a backoff waits for a delay that is longer than the default maxDelay", async () => {
  const [time, queue, times] = [virtualTime(), openQueue(memoryQueueStore()), []]
  await queue.offer(1)
  const run = () => Promise.reject(new Error(`run ${times.push(time.now)}`))
  queue.consume({ run, maxAttempts: 2, backoff: { delay: "1 hour" }, onError: () => {} })
  await time.advance(4_000_000)
  expect(times).toHaveLength(2)
  expect(times[1]).toBeGreaterThanOrEqual(3_600_000)
  await time.finish(queue.close())
})

it.each([
  ["take", (queue) => queue.take({ wait: "1 minute" }), "Closed"],
  ["consume", (queue) => queue.consume({ run: () => Effect.void }), undefined]
])("a caller of %s whose handler throws holds up neither another nor closing", async (_method, call, closed) => {
  const [time, scope] = [virtualTime(), Scope.makeUnsafe()]
  consoleLines()
  const make = DurableQueue.make({ name: "jobs", schema: Schema.Number })
  const queue = build(Effect.provideService(make, DurableQueue.QueueStore, DurableQueue.memory()), scope)
  thrower(call(queue))
  const other = outcome(Effect.runPromise(call(queue)))
  await time.settle()
  const closing = outcome(Effect.runPromise(Scope.close(scope, Exit.void)))
  expect(await time.finish(Promise.all([other, closing]), 1000)).toEqual([closed, undefined])
})

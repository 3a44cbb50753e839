// What the engine assumes of Effect, and Effect's types do not say. An upgrade that fails here breaks the engine.
import { Clock, Deferred, Duration, Effect, Fiber, Semaphore } from "effect"
import { AsyncLocalStorage } from "node:async_hooks"
import { expect, it } from "vitest"

const storage = new AsyncLocalStorage<string>()

it("a fork runs up to its first wait before it returns", () => {
  const steps = []
  const step = (name) => Effect.sync(() => steps.push(name))
  const fiber = Effect.runFork(Effect.all([step("before"), Effect.never, step("after")]))
  expect([steps, fiber.pollUnsafe()]).toEqual([["before"], undefined])
  fiber.interruptUnsafe()
})

it("a fiber is resumed on the stack that resumes it, in its own async context", () => {
  const [gate, seen] = [Deferred.makeUnsafe(), []]
  const note = Effect.sync(() => seen.push(storage.getStore()))
  storage.run("own", () => Effect.runFork(Effect.andThen(Deferred.await(gate), note)))
  storage.run("another", () => Deferred.doneUnsafe(gate, Effect.void))
  expect(seen).toEqual(["own"])
})

it("an interrupted fiber runs its finalizers in its own async context", () => {
  const seen = []
  const note = Effect.sync(() => seen.push(storage.getStore()))
  const fiber = storage.run("own", () => Effect.runFork(Effect.ensuring(Effect.never, note)))
  storage.run("another", () => fiber.interruptUnsafe())
  expect(seen).toEqual(["own"])
})

it("a very long sleep holds a timer that keeps the process alive, which an endless one does not", async () => {
  const timers = () => process.getActiveResourcesInfo().filter((resource) => resource === "Timeout").length
  const sleep = (duration) => Effect.runFork(Clock.clockWith((clock) => clock.sleep(duration)))
  const before = timers()
  const endless = sleep(Duration.infinity)
  expect(timers()).toBe(before)
  const long = sleep(Duration.millis(1e15))
  expect(timers()).toBe(before + 1)
  // Node fires a timer that is too long for it after a millisecond.
  await new Promise((resolve) => setTimeout(resolve, 5))
  expect(long.pollUnsafe()).toBeUndefined()
  const held = timers()
  for (const fiber of [long, endless]) fiber.interruptUnsafe()
  expect(timers()).toBe(held - 1)
})

it("a Semaphore serves its waiters first come first served, ahead of one that comes after a release", async () => {
  const [semaphore, served] = [Semaphore.makeUnsafe(1), []]
  const ask = (name) => Effect.runFork(semaphore.withPermit(Effect.sync(() => served.push(name))))
  Effect.runSync(semaphore.take(1))
  const fibers = ["a", "b", "gone", "c"].map(ask)
  fibers.splice(2, 1)[0].interruptUnsafe()
  Effect.runFork(semaphore.release(1))
  await Effect.runPromise(Fiber.joinAll([...fibers, ask("late")]))
  expect(served).toEqual(["a", "b", "c", "late"])
})

it("a Semaphore's release under runSync wakes the next waiter before it returns, in that waiter's context", () => {
  const [semaphore, seen] = [Semaphore.makeUnsafe(0), []]
  const note = Effect.sync(() => seen.push(storage.getStore()))
  for (const name of ["a", "b"]) storage.run(name, () => Effect.runFork(Effect.andThen(semaphore.take(1), note)))
  storage.run("another", () => Effect.runSync(semaphore.release(1)))
  expect(seen).toEqual(["a"])
})

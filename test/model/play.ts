/** Plays a schedule against the library, and tells which guarantees it broke. */
import { Effect, Exit, Scope } from "effect"
import { Limiter } from "effect-batchloader"
import { BatcherModel } from "./batcherModel.ts"
import { Limits } from "./limits.ts"
import { LoaderModel, sourceOf } from "./loaderModel.ts"
import type { Schedule } from "./schedule.ts"
import { longestWindow } from "./service.ts"
import { storeOf } from "./store.ts"
import { errorOf, nameOf, World } from "./world.ts"

/** Timers that are further off than this only keep the process alive. */
const HORIZON = 1e9
const MOST_ROUNDS = 3000

class Play {
  readonly world: World
  private readonly services
  private readonly limiter
  private readonly limiterScope = Scope.makeUnsafe()
  private readonly setup

  constructor(private readonly schedule: Schedule) {
    const world = (this.world = new World(schedule.setup.yieldAfter))
    const { hooks, runs, seed, setup, storeCalls } = schedule
    const from = (plans, fallback) => {
      const rest = plans.values()
      return () => rest.next().value ?? fallback
    }
    const succeed = { end: "succeed" }
    const script = { nextRun: from(runs, succeed), nextHook: from(hooks, {}), nextStoreCall: from(storeCalls, succeed) }
    const limits = new Limits(world, setup.limits)
    const store = setup.cache && storeOf(world, script, setup.cache.store)
    const source = sourceOf(setup)
    this.setup = setup
    this.limiter = setup.sharesLimiter && world.get(Scope.provide(Limiter.make(setup.limits), this.limiterScope))
    this.services = Array.from({ length: setup.services }, () => {
      const Model = setup.isBatcher ? BatcherModel : LoaderModel
      const service = new Model(world, setup, this.limiter ? limits : new Limits(world, setup.limits), script)
      service.start(this.limiter, store ? source : sourceOf(setup), store, seed)
      return service
    })
    world.react = (steps) => steps?.forEach((step) => this.take(step, true))
  }

  run(): void {
    const { services, setup, world } = this
    for (const step of this.schedule.steps) this.take(step, false)
    this.windDown()
    for (const on of services.keys()) this.take({ op: "close", on }, false)
    this.windDown()
    for (const service of services) service.checkEnded()
    world.require(8, world.timers.length + world.fibers === 0, `a closed ${setup.kind} holds a timer or a fiber`)
  }

  private take(step, isReentrant: boolean): void {
    const { world } = this
    const service = this.services[step.on]
    world.seen.operations = (world.seen.operations ?? 0) + 1
    if (isReentrant) world.seen.reentrant = (world.seen.reentrant ?? 0) + 1
    if (step.op === "turn") world.turn()
    else if (step.op === "settle" || step.op === "advance") this.advance(step.millis)
    else if (step.op === "interrupt") world.interrupt(step.pick)
    else if (step.op === "limited") this.limited(step, service.limits)
    else if (step.op === "clear" || step.op === "close") service[step.op](step)
    else service.take(step)
  }

  /** Competes with the services for their shared limiter, or now and then closes it. */
  private limited(step, limits: Limits): void {
    const { world } = this
    if (!this.limiter) return
    if (step.pick === 0) {
      limits.isClosed = true
      return world.call({ ...step, op: "close" }, { about: "the limiter" }, Scope.close(this.limiterScope, Exit.void))
    }
    const task = Effect.suspend(() => {
      const call = { at: world.now }
      limits.start(call)
      return Effect.onExit(Effect.as(world.delay(2 * step.pick), step), () => Effect.sync(() => limits.end(call)))
    })
    world.call(step, {}, Effect.as(this.limiter.run(task), "done"), (exit) => {
      const isExplained =
        exit._tag === "Success" || (limits.isClosed ? /Timeout|Closed/ : /Timeout/).test(nameOf(errorOf(exit)))
      world.require(1, isExplained, "a call of the limiter got an error that is not its own")
    })
  }

  private get isBusy(): boolean {
    return this.world.pending.size > 0 || this.services.some((service) => service.isBusy)
  }

  private get isIdle(): boolean {
    return this.services.every((service) => this.world.get(service.api.stats).idle)
  }

  private get hasHeartbeat(): boolean {
    return this.setup.window.empty === true && this.services.some((service) => service.state === "open")
  }

  private advance(millis: number | undefined): void {
    const { world } = this
    if (millis === undefined) world.settle()
    else world.advance(millis)
    for (const service of this.services) service.checkSettled()
    const timers = world.timers.length
    const symptom = world.pending.size > 0 ? "hung" : "lost"
    if (this.isBusy) world.require(8, timers > 0, "work is pending, but no timer keeps the process alive", symptom)
    else if (world.userCode === 0 && !this.hasHeartbeat && (!this.setup.cache?.staleFor || this.isIdle)) {
      world.require(8, this.isIdle, "nothing is pending, but stats are not idle")
      world.require(8, timers === 0, "a timer is left at rest")
      world.require(8, world.fibers === 0, "a fiber is left at rest")
    }
  }

  /** Lets time pass until all is answered. It flushes only where a window would never end by itself. */
  private windDown(): void {
    const { services, setup, world } = this
    for (let round = 0; round < MOST_ROUNDS && world.violations.length === 0; round++) {
      this.advance(undefined)
      if (!this.isBusy && (this.hasHeartbeat || (this.isIdle && world.userCode === 0))) return
      for (const [on, service] of services.entries()) {
        if (world.get(service.api.stats).paused) service.take({ op: "resume", on })
        if (longestWindow(setup.window) === Infinity) service.nudge()
      }
      world.settle()
      const wait = (world.timers[0] ?? Infinity) - world.now
      if (wait < HORIZON) this.advance(wait)
    }
    if (world.violations.length > 0) return
    const calls = [...world.pending].map((call) => `${call.op} #${call.id}`)
    world.require(1, false, `hung: ${calls.join(", ") || "an item that nobody waits for"}`, "hung")
  }
}

export const play = (schedule: Schedule): World => {
  const game = new Play(schedule)
  try {
    game.run()
  } catch (error) {
    game.world.require(1, false, `the library threw: ${error.stack}`)
  }
  return game.world
}

/** The place where one schedule runs: a test clock, a scheduler that is turned by hand, and a record of what happened. */
import { Clock, Context, Effect, Exit, Fiber, Layer, Logger, Scheduler, Scope, Supervisor } from "effect"
import { TestClock } from "effect/testing"

/** Tells the place where the services were built from the place of their callers. */
export const Place = Context.Reference("model/Place", { defaultValue: () => "nowhere" })

/** A service that only callers have. */
export const Secret = Context.Reference("model/Secret", { defaultValue: () => false })

const MOST_TURNS = 5000

/** How a violation shows: work vanished, a wait did not end, or anything else. */
export type Symptom = "lost" | "hung" | "wrong"

export class World {
  readonly violations: Array<{ guarantee: number; message: string; symptom: Symptom }> = []
  readonly trace: Array<string> = []
  /** The calls that have no answer yet. */
  readonly pending = new Set()
  /** How often each thing of interest happened. */
  readonly seen: Record<string, number> = {}
  /** The fibers that have started and not ended. */
  fibers = 0
  /** The calls of `run`, of a hook or of the store that have not ended. */
  userCode = 0
  /** Counts events, to order those that happen at one time. */
  moment = 0
  /** Takes steps from within a caller, a hook or `run`. */
  react = (_steps) => {}
  private tasks: Array<() => void> = []
  private readonly clock
  private readonly home
  private readonly away

  private readonly steady = new WeakSet()

  /** @param yieldAfter Effect makes a fiber give way after 2,048 operations. Fewer find the same faults sooner. */
  constructor(yieldAfter = 2048) {
    const scheduler = new Scheduler.MixedScheduler("async", (task) => {
      this.tasks.push(task)
      return () => {}
    })
    scheduler.shouldYield = (fiber) =>
      fiber.currentOpCount >= yieldAfter && fiber.getRef(Place) === "home" && !this.steady.has(fiber)
    const layer = Layer.merge(TestClock.layer(), Logger.layer([]))
    const base = Context.make(Scheduler.Scheduler, scheduler)
    const built = Effect.runForkWith(base)(Layer.buildWithScope(layer, Scope.makeUnsafe()))
    this.settle()
    const supervisor = {
      onStart: () => this.fibers++,
      onEnd: () => this.fibers--,
      onBlock() {},
      onUnblock() {}
    }
    const context = Context.add(built.pollUnsafe().value, Supervisor.Supervisor, supervisor)
    this.clock = Context.get(context, Clock.Clock)
    this.home = Effect.runForkWith(Context.add(context, Place, "home"))
    this.away = Effect.runForkWith(context.pipe(Context.add(Place, "away"), Context.add(Secret, true)))
    this.advance(0)
  }

  get now(): number {
    return this.clock.currentTimeMillisUnsafe()
  }

  /** When each timer is due, soonest first. */
  get timers(): Array<number> {
    return this.clock.stateUnsafe().sleeps.map(([at]) => at)
  }

  note(what: string, detail: unknown = ""): void {
    this.seen[what] = (this.seen[what] ?? 0) + 1
    this.trace.push(`${this.now} ms: ${what} ${String(detail)}`)
  }

  require(guarantee: number, holds: boolean, message: string, symptom: Symptom = "wrong"): void {
    if (holds) return
    this.violations.push({ guarantee, message, symptom })
    this.note("VIOLATION", message)
  }

  /** Runs what was scheduled before this moment. */
  turn(): void {
    const { tasks } = this
    this.tasks = []
    for (const task of tasks) task()
  }

  /** Runs all that can run without time passing. */
  settle(): void {
    for (let turns = 0; this.tasks.length > 0; turns++) {
      if (turns > MOST_TURNS) throw new Error("the scheduler never goes idle")
      this.turn()
    }
  }

  advance(millis: number): void {
    this.settle()
    this.away(this.clock.adjust(millis))
    this.settle()
  }

  /** Keeps the current fiber from giving way by itself, so that the model's records of it are exact. */
  holdSteady(): void {
    this.steady.add(Fiber.getCurrent())
  }

  /** Starts a caller that the model does not follow. */
  fork(effect) {
    return this.away(effect)
  }

  /** Runs an effect that needs no wait, in the place of the services. */
  get(effect) {
    const exit = this.home(Effect.suspend(() => (this.holdSteady(), effect))).pollUnsafe()
    if (!Exit.isSuccess(exit)) throw new Error(`expected a value at once, but got ${String(exit)}`)
    return exit.value
  }

  /** Waits for a scheduler turn, for some milliseconds, or not at all. */
  delay(delay: number | "yield" | undefined) {
    if (delay === "yield") return Effect.yieldNow
    return delay ? Effect.sleep(delay) : Effect.void
  }

  /** Counts `effect` as user code under way. */
  track(effect) {
    return Effect.suspend(() => {
      this.holdSteady()
      this.userCode++
      return Effect.onExit(effect, () => Effect.sync(() => this.userCode--))
    })
  }

  /** Starts a caller. `call` is its record, which `check` sees complete when the caller is answered. */
  call(step, call, effect, check = (_exit) => {}): void {
    Object.assign(call, { op: step.op, on: step.on, id: ++this.moment, at: this.now })
    this.note(step.op, `#${call.id} on ${step.on} ${call.about ?? ""}`)
    this.pending.add(call)
    call.fiber = this.away(effect)
    call.fiber.addObserver((exit) => {
      this.pending.delete(call)
      call.exit = exit
      this.note("answer", `#${call.id} ${describe(exit)}`)
      if (Exit.hasInterrupts(exit)) this.require(2, call.leaving, `#${call.id} was interrupted, but did not leave`)
      else {
        try {
          check(exit)
        } catch (error) {
          this.require(1, false, `#${call.id} got an answer of the wrong shape: ${String(error)}`)
        }
      }
      this.react(step.back)
    })
  }

  interrupt(pick: number): void {
    const calls = [...this.pending].filter((call) => call.fiber !== undefined && call.op !== "close")
    const call = calls[pick % calls.length]
    if (call === undefined) return
    this.note("interrupt", `#${call.id}`)
    call.leaving = true
    call.fiber.interruptUnsafe()
  }
}

/** The error or defect of a failed exit. */
export const errorOf = ({ cause }) => cause.reasons[0].error ?? cause.reasons[0].defect

/** The reason of a `BatchError`. */
export const reasonOf = (error): string | undefined => (error?._tag === "BatchError" ? error.reason._tag : undefined)

export const nameOf = (error): string => reasonOf(error) ?? error?.message ?? "interrupted"

const describe = (exit) => (exit._tag === "Success" ? JSON.stringify(exit.value) : nameOf(errorOf(exit)))

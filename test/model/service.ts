/** What the models of a batcher and of a loader have in common: their options, their `run`, and the checks on both. */
import { Effect, Exit, Schedule, Scope } from "effect"
import { Batcher, Window } from "effect-batchloader"
import type { Limits } from "./limits.ts"
import { nameOf, Place, reasonOf, Secret, type World } from "./world.ts"

export const FALSY = [undefined, null, 0, false, ""]

/** What a function among the options throws. */
export const THROWN = { message: "thrown by an option" }

export const throwing = () => {
  throw THROWN
}

const windowOf = (world: World, { type, millis, max, minSize, maxAge, empty }) => {
  if (type === "fixed") return Window.fixed(millis)
  if (type === "debounce") return Window.debounce(millis, { max })
  if (type === "interval") return Window.interval(millis, { minSize, maxAge, empty })
  if (type === "custom") return Window.custom(world.delay(millis))
  if (type === "endlessCustom") return Window.custom(Effect.never)
  if (type === "failingCustom") return Window.custom(Effect.andThen(world.delay(millis), Effect.fail("window")))
  return type === "tick" ? Window.tick : Window.manual
}

/** The longest that a window keeps an item. */
export const longestWindow = ({ type, millis = 0, max, minSize, maxAge }): number => {
  if (type === "manual" || type === "endlessCustom") return Infinity
  if (type === "debounce") return max ?? 10 * millis
  return minSize === undefined ? millis : (maxAge ?? Infinity)
}

const retryOf = ({ times, delay, throws }) =>
  throws ? Schedule.map(Schedule.forever, throwing) : Schedule.upTo(Schedule.spaced(delay), { times })

/**
 * A subclass gives `subjectOf(input)`, the model's record of an item or a key, with its `name`, `partition`, `weight`
 * and `flaw`; `isWanted(subject)`; `sent(run)`, which gives the right answers; and `take(step)`.
 */
export class Service {
  readonly scope = Scope.makeUnsafe()
  readonly runs = []
  state: "open" | "closing" | "closed" = "open"
  /** The moment at which the last `clear` returned, or Infinity during one. */
  clearedAt = 0
  /** Set from `BatchStarted` until `run` is called. What a hook does in between comes too late for that batch. */
  starting: ReturnType<Limits["snapshot"]> | undefined
  api

  /** @param script Gives what the next call of `run` or of a hook does. */
  constructor(
    readonly world: World,
    readonly setup,
    readonly limits: Limits,
    readonly script
  ) {}

  build(make): void {
    this.api = this.world.get(Scope.provide(make, this.scope))
  }

  /** A function for an option. It gives a field of its input's record, and throws for an input with that flaw. */
  reader(field: string) {
    return (input) => {
      const subject = this.subjectOf(input)
      return subject.flaw === "throws" ? throwing() : subject[field]
    }
  }

  options(limiter) {
    const { setup, world } = this
    return {
      ...(limiter ? { limiter } : setup.limits),
      name: "model",
      window: windowOf(world, setup.window),
      maxSize: setup.maxSize,
      weight: setup.maxWeight && { of: this.reader("weight"), max: setup.maxWeight },
      partition: setup.partitions && this.reader("partition"),
      capacity: setup.capacity,
      overflow: setup.overflow,
      retry: setup.retry && retryOf(setup.retry),
      isolate: { predicate: (error) => error.isPoison === true, throws: throwing }[setup.isolate] ?? setup.isolate,
      closeTimeout: setup.closeTimeout,
      onEvent: (event) => {
        if (event._tag === "BatchStarted") this.started(event)
        return this.hook(event._tag)
      }
    }
  }

  started(_event): void {
    this.starting = this.limits.snapshot()
  }

  hook(name: string) {
    const { world } = this
    const { end, back } = this.script.nextHook()
    if (back) world.note("hook", name)
    if (end) world.note("hook fault", end)
    world.react(back)
    if (end === "throw") throwing()
    if (end === "fail") return Effect.fail("hook")
    return end && world.track(end === "hang" ? Effect.never : world.delay(4))
  }

  /** The body of every `run`. It gives an answer or a failed slot for each input. */
  run(inputs, batch, hasSlots: boolean) {
    const { limits, world } = this
    const plan = this.script.nextRun()
    world.holdSteady()
    const subjects = inputs.map((input) => this.subjectOf(input))
    const run = { at: world.now, subjects, batch, plan, errors: new Map(), end: plan.end, isOver: false }
    if (subjects.some(({ flaw }) => flaw === "poison")) run.end = "poison"
    else if (!hasSlots && (run.end === "failSome" || run.end === "short")) run.end = "fail"
    const name = `run ${this.runs.push(run)}`
    world.note("run", `${name} [${subjects.map((one) => one.name).join()}] ${batch?.trigger} ${JSON.stringify(plan)}`)
    if (run.end !== "succeed") world.note("run fault", run.end)
    if (batch) world.note(`trigger ${batch.trigger}`)
    this.checkStart(run)
    limits.start(run, this.starting)
    this.starting = undefined
    const answers = this.sent(run)
    if (plan.mutates) inputs.reverse().pop()

    const failing = (some) => {
      const error = { message: `the error of ${name}`, run, isPoison: run.end === "poison", toJSON: () => name }
      for (const subject of some) run.errors.set(subject, error)
      return error
    }
    const over = () => {
      run.isOver = true
      run.timedOut = limits.isOverdue(run)
      limits.end(run)
    }
    const finish = Effect.suspend(() => {
      if (run.end === "hang") return plan.resists ? Effect.as(world.delay(70), answers) : Effect.never
      if (run.end === "die") return Effect.die(failing(subjects))
      if (run.end === "fail" || run.end === "poison") return Effect.fail(failing(subjects))
      if (run.end === "quit") return Effect.interrupt
      if (run.end === "short") return Effect.succeed([...answers, "one too many"])
      if (run.end === "succeed") return Effect.succeed(answers)
      // A batch may hold one key twice.
      const failSlot = (subject) => Batcher.fail(run.errors.get(subject) ?? failing([subject]))
      return Effect.succeed(answers.map((answer, at) => (at % 2 ? answer : failSlot(subjects[at]))))
    })
    if (run.end === "throw") {
      over()
      throw failing(subjects)
    }
    const body = Effect.withFiber((fiber) => {
      world.require(3, fiber.getRef(Place) === "home" && !fiber.getRef(Secret), `${name} sees the services of a caller`)
      world.react(plan.back)
      return Effect.andThen(world.delay(plan.delay), finish)
    })
    const noted = Effect.tap(body, () => Effect.sync(() => (run.answered = run.end !== "short")))
    return Effect.onExit(world.track(plan.resists ? Effect.uninterruptible(noted) : noted), (exit) =>
      Effect.sync(() => {
        world.note(Exit.hasInterrupts(exit) ? "run interrupted" : "run ended", name)
        if (Exit.hasInterrupts(exit)) world.react(plan.backOnInterrupt)
        over()
      })
    )
  }

  private checkStart({ subjects, batch }): void {
    const { setup, world } = this
    const weight = subjects.reduce((sum, subject) => sum + subject.weight, 0)
    world.require(8, this.state !== "closed", "run was called after closing had returned")
    world.require(2, subjects.length > 0 || batch.trigger === "heartbeat", "run was called with nothing")
    world.require(7, subjects.length <= (setup.maxSize ?? 1000), "a batch is over maxSize")
    world.require(7, weight <= (setup.maxWeight ?? Infinity), "a batch is over weight.max")
    for (const subject of subjects) {
      if (setup.partitions && batch) world.require(7, subject.partition === batch.partition, "partitions are mixed")
      const isWanted = this.isWanted(subject) || subject.leftLate
      world.require(2, isWanted, `${subject.name} was sent, though nobody waits for it`)
    }
  }

  /** Whether something happened that gives `subject` this error. `runs` are those that can have answered `call`. */
  explains(error, subject, call, runs): boolean {
    const { limits, setup, world } = this
    if (error === THROWN) {
      const recoveryThrows = setup.retry?.throws || setup.isolate === "throws"
      return subject.flaw === "throws" || (recoveryThrows && runs.length > 0)
    }
    switch (reasonOf(error)) {
      case "RunTimeout":
        return runs.some((run) => (run.isOver ? run.timedOut : limits.isOverdue(run)))
      case "WaitTimeout":
        return world.now >= (setup.isBatcher ? call.at : 0) + limits.maxWait
      case "BadResult":
        return runs.some((run) => run.end === "short")
      case "Overloaded":
        return setup.capacity !== undefined && setup.overflow !== "wait"
      case "TooHeavy":
        return subject.weight > setup.maxWeight
      case "Cancelled":
        return this.clearedAt > call.id || runs.some((run) => run.end === "quit")
      case "Closed":
        return this.state !== "open" || limits.isClosed
      default:
        return runs.some((run) => run.errors.get(subject) === error)
    }
  }

  requireExplained(isExplained: boolean, error, who: string): void {
    const guarantee = reasonOf(error) === "Cancelled" ? 2 : error?._tag === "CacheError" ? 6 : 1
    this.world.note(`error ${reasonOf(error) ?? "of the user's"}`)
    this.world.require(guarantee, isExplained, `${who} got an error that is not its own: ${nameOf(error)}`)
  }

  /** Ends the windows, and leaves no caller behind. */
  nudge(): void {
    this.world.fork(this.api.flush)
  }

  clear(step): void {
    const before = this.clearedAt
    this.clearedAt = Infinity
    for (const call of this.world.pending) {
      if (call.on === step.on && call.fiber !== undefined && /^(load|submit|push)/.test(call.op)) call.isCleared = true
    }
    this.world.call(step, {}, this.api.clear, () => {
      this.clearedAt = before === Infinity ? before : ++this.world.moment
    })
  }

  close(step): void {
    if (this.state !== "open") return
    this.state = "closing"
    this.world.call(step, {}, Scope.close(this.scope, Exit.void), (exit) => {
      this.world.require(1, exit._tag === "Success", "closing failed")
      this.state = "closed"
    })
  }

  /** Checks what must hold whenever nothing can move without time passing. */
  checkSettled(): void {
    const { limits, setup, world } = this
    this.starting = undefined
    for (const call of world.pending) world.require(1, !call.isCleared, `#${call.id} still waits after clear`, "hung")
    for (const run of this.runs) {
      if (run.isOver || run.plan.resists || run.subjects.length === 0) continue
      const isWanted = run.subjects.some((subject) => this.isWanted(subject))
      world.require(2, isWanted, "a call of run goes on, though nobody waits for it")
      world.require(7, !limits.isOverdue(run), "a call of run goes on after its timeout")
    }
    if (setup.capacity && !setup.retry && !setup.isolate && !setup.cache) {
      world.require(7, world.get(this.api.stats).waiting <= setup.capacity, "more items wait than capacity allows")
    }
  }
}

/** The process in which one schedule's requests run: its time, their async contexts, and a record of what happened. */
import { AsyncLocalStorage } from "node:async_hooks"
import { sleep, VirtualTime } from "../../support/virtualTime.ts"
import { seeded } from "../random.ts"
import { nameOf, type Symptom } from "../world.ts"

/** What the handler of a rude caller, or a rude hook, throws. It may surface as an uncaught error, and nowhere else. */
export const RUDE = new Error("thrown by a handler")

const storage = new AsyncLocalStorage()

/** The call, or the place of a service, in whose async context this code runs. */
export const currentContext = () => storage.getStore()

export const within = (context, task) => storage.run(context, task)

const CONSOLE = ["log", "info", "warn", "error"]

export class Server {
  /** What other tests have left running in this process keeps its real timers. */
  readonly time = new VirtualTime(() => currentContext() !== undefined)
  /** `kind` names the check, and `message` adds who failed it. */
  readonly violations: Array<{ guarantee: number; kind: string; message: string; symptom: Symptom }> = []
  readonly trace: Array<string> = []
  readonly seen: Record<string, number> = {}
  /** The calls that have no answer yet. */
  readonly pending = new Set()
  /** Counts events, to order those that happen at one time. */
  moment = 0
  /** Takes steps from within a caller, a hook or `run`. */
  react = (_steps) => {}
  private readonly restorers: Array<() => void> = [() => this.time.restore(), () => storage.disable()]

  /** Takes over the process's randomness, console and uncaught errors, until `stop`. */
  constructor(seed: number) {
    const { below } = seeded(seed)
    this.replace(Math, "random", () => below(1000) / 1000)
    for (const level of CONSOLE) this.replace(console, level, () => {})
    for (const event of ["uncaughtException", "unhandledRejection"]) {
      const listeners = process.listeners(event)
      process.removeAllListeners(event).on(event, (error) => this.escaped(error))
      this.restorers.push(() => listeners.reduce((all, one) => all.on(event, one), process.removeAllListeners(event)))
    }
  }

  stop(): void {
    for (const restore of this.restorers) restore()
  }

  get now(): number {
    return this.time.now
  }

  /** Whether all that was under way at `since`, a value of `mark()`, has had its chance to run. */
  hasSettledSince(since): boolean {
    return this.time.settles > since.settles
  }

  mark() {
    return { at: this.now, settles: this.time.settles }
  }

  note(what: string, detail: unknown = ""): void {
    this.seen[what] = (this.seen[what] ?? 0) + 1
    this.trace.push(`${this.now} ms: ${what} ${String(detail)}`)
  }

  require(guarantee: number, holds: boolean, kind: string, who: string, symptom: Symptom = "wrong"): void {
    const message = `${kind}: ${who}`
    if (holds || this.violations.some((known) => known.message === message)) return
    this.violations.push({ guarantee, kind, message, symptom })
    this.note("VIOLATION", message)
  }

  escaped(error): void {
    if (error instanceof RangeError) this.require(11, false, "the stack overflowed", "uncaught")
    else this.require(11, error === RUDE, "an error escaped", error?.stack ?? String(error))
  }

  /** Waits for some milliseconds, or with 0 for a microtask. */
  delay(millis = 0): Promise<void> {
    return millis === 0 ? Promise.resolve() : sleep(millis)
  }

  /**
   * Makes a call in an async context of its own, which is its record. `start(call)` gives its promise, and `check` is
   * told of its outcome, unless it has left.
   */
  call(step, about: string, start, check = (_outcome, _call) => {}) {
    const id = ++this.moment
    const controller = new AbortController()
    const call = { id, name: `${step.op} #${id}`, op: step.op, tenant: step.tenant, at: this.now, controller }
    this.note(step.op, `#${id} of ${step.tenant} ${about}`)
    this.pending.add(call)
    const answered = (outcome) => {
      this.pending.delete(call)
      call.outcome = outcome
      this.note("answer", `#${id} ${"error" in outcome ? nameOf(outcome.error) : JSON.stringify(outcome.value)}`)
      if (!call.hasLeft) check(outcome, call)
    }
    const handle = () => {
      this.react(step.back)
      if (!step.throws) return
      this.note("throwing caller", `#${id}`)
      throw RUDE
    }
    within(call, () => {
      call.isOnStack = true
      const promise = start(call, { signal: controller.signal })
      call.isOnStack = false
      const done = promise.then(
        (value) => answered({ value }),
        (error) => answered({ error })
      )
      // A fiber's handler runs on the stack that answers it.
      if (promise.fiber !== undefined && promise.fiber.pollUnsafe() === undefined) promise.fiber.addObserver(handle)
      else void done.then(handle)
    })
    return call
  }

  leave(pick: number): void {
    const calls = [...this.pending].filter(({ op }) => /^(one|many|push|flush|limited)$/.test(op))
    const call = calls[pick % calls.length]
    if (call === undefined) return
    this.note("leave", call.name)
    call.hasLeft = true
    call.controller.abort()
  }

  private replace(owner: object, name: string, value: unknown): void {
    const original = owner[name]
    owner[name] = value
    this.restorers.push(() => (owner[name] = original))
  }
}

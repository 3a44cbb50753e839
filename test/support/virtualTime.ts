/**
 * Virtual time for both faces: it stands in for `setTimeout` and the clocks, and leaves the event loop real. Unlike a
 * test runner's fake timers, each timer fires in the async context that set it, as a real one does.
 */
import { AsyncResource } from "node:async_hooks"
import { setImmediate as nextTurn } from "node:timers/promises"

const EPOCH = 1_700_000_000_000
const MOST_TURNS = 100_000

/** Timers that are further off than this only keep the process alive. */
const HORIZON = 1e9

class Timer {
  readonly resource = new AsyncResource("VirtualTimer")
  private isHeld = true

  constructor(
    readonly at: number,
    readonly task: () => void
  ) {}

  ref() {
    return ((this.isHeld = true), this)
  }

  unref() {
    return ((this.isHeld = false), this)
  }

  hasRef() {
    return this.isHeld
  }
}

export class VirtualTime {
  now = 0
  /** How often all has come to rest. */
  settles = 0
  /** Soonest first. */
  readonly timers: Array<Timer> = []
  private readonly originals: Array<[object, string, unknown]> = []

  /** @param isOwn Says whether the timer that is being set is virtual. */
  constructor(isOwn = () => true) {
    const { clearTimeout, setTimeout } = globalThis
    this.replace(globalThis, "setTimeout", (task, millis = 0, ...args) => {
      if (!isOwn()) return setTimeout(task, millis, ...args)
      const timer = new Timer(this.now + Math.max(1, Math.ceil(millis)), () => task(...args))
      this.timers.splice(this.timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer)
      return timer
    })
    this.replace(globalThis, "clearTimeout", (timer) => {
      if (!(timer instanceof Timer)) clearTimeout(timer)
      else if (this.timers.includes(timer)) this.timers.splice(this.timers.indexOf(timer), 1)
    })
    this.replace(Date, "now", () => EPOCH + this.now)
    this.replace(performance, "now", () => this.now)
    this.replace(process.hrtime, "bigint", () => BigInt(this.now) * 1_000_000n)
  }

  restore(): void {
    for (const [owner, name, original] of this.originals) owner[name] = original
  }

  /** Whether a timer will fire in a time that a test could wait for. */
  get hasTimerAhead(): boolean {
    return this.timers.length > 0 && this.timers[0].at - this.now < HORIZON
  }

  /** Runs all that can run without time passing. */
  async settle(): Promise<void> {
    for (let turns = 0; turns < MOST_TURNS; turns++) {
      await nextTurn()
      if (process.getActiveResourcesInfo().includes("Immediate")) continue
      this.settles++
      return
    }
    throw new Error("the event loop never goes idle")
  }

  async advance(millis: number): Promise<void> {
    const until = this.now + millis
    await this.settle()
    while (this.timers[0]?.at <= until) await this.fireNext()
    this.now = until
  }

  /** Lets time pass until the promise settles, for `longest` milliseconds at most. Gives "hung" if it does not. */
  async finish<A>(promise: Promise<A>, longest = 3_600_000): Promise<A | "hung"> {
    const until = this.now + longest
    let isSettled = false
    const note = () => (isSettled = true)
    promise.then(note, note)
    for (await this.settle(); this.timers[0]?.at <= until; await this.fireNext()) if (isSettled) break
    return isSettled ? promise : "hung"
  }

  /** Between timers that are due together Node runs microtasks, and no immediates. */
  private async fireNext(): Promise<void> {
    const { at, resource, task } = this.timers.shift()!
    this.now = at
    // What it throws is then an uncaught error, as from a real timer.
    process.nextTick(() => resource.runInAsyncScope(task))
    await new Promise((resolve) => process.nextTick(resolve))
    await new Promise((resolve) => process.nextTick(resolve))
    if (this.timers[0]?.at !== at) await this.settle()
  }

  private replace(owner: object, name: string, value: unknown): void {
    this.originals.push([owner, name, owner[name]])
    owner[name] = value
  }
}

export const sleep = (millis: number) => new Promise<void>((resolve) => setTimeout(resolve, millis))

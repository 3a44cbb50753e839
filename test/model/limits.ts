import type { World } from "./world.ts"

/** Watches the calls that share one set of limits. */
export class Limits {
  readonly timeout: number
  readonly maxWait: number
  readonly isPaced: boolean
  concurrency: number
  isClosed = false
  private readonly running = new Set<{ at: number }>()
  private readonly starts: Array<number> = []
  private lastEnd = -Infinity

  constructor(
    private readonly world: World,
    private readonly options
  ) {
    this.timeout = options.timeout ?? 60_000
    this.maxWait = options.maxWait ?? 60_000
    this.concurrency = options.concurrency ?? (options.gap ? 1 : Infinity)
    this.isPaced = options.rate !== undefined || options.gap !== undefined
  }

  /** A call that outlasts its timeout has lost its turn, even if it goes on. */
  isOverdue({ at }): boolean {
    return this.world.now >= at + this.timeout
  }

  hasRoom(concurrency = this.concurrency): boolean {
    return [...this.running].filter((call) => !this.isOverdue(call)).length < concurrency
  }

  /** The timer of such a call may be due and not have fired yet. */
  get hasOverdue(): boolean {
    return [...this.running].some((call) => this.isOverdue(call))
  }

  /** What a call that gets its turn at this moment is held to. */
  snapshot() {
    return { concurrency: this.concurrency, lastEnd: this.lastEnd }
  }

  start(call, { concurrency, lastEnd } = this.snapshot()): void {
    const { world, starts } = this
    const { gap = 0, rate } = this.options
    world.require(7, this.hasRoom(concurrency), `more than ${concurrency} calls run at once`)
    world.require(7, world.now >= lastEnd + gap, "a call started within the gap")
    if (rate) world.require(7, world.now >= (starts.at(-rate.limit) ?? -Infinity) + rate.per, "the rate was exceeded")
    starts.push(world.now)
    this.running.add(call)
  }

  end(call): void {
    this.running.delete(call)
    if (!this.isOverdue(call)) this.lastEnd = this.world.now
  }
}

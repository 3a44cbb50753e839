import { Effect } from "effect"
import { Batcher } from "effect-batchloader"
import { FALSY, longestWindow, Service, THROWN } from "./service.ts"
import { errorOf, nameOf, reasonOf } from "./world.ts"

const succeededIn = (item) => item.runs.filter((run) => run.answered && !run.errors.has(item))

/** Drives a batcher, and follows each of its items. */
export class BatcherModel extends Service {
  private readonly items = new Map()
  /** For each partition, the last item that was sent for the first time. */
  private readonly lastSent = new Map()
  /** The items that `add` threw for, in the batch that is being folded. They stay in it, and share its failure. */
  private refused = []
  private isPaused = false

  start(limiter): void {
    const { kind } = this.setup
    const options = {
      ...this.options(limiter),
      run: (inputs, batch) => this.run(inputs, batch, kind === "batcher"),
      onError: (cause, inputs) => {
        for (const input of inputs.splice(0)) this.reported(this.subjectOf(input), errorOf({ cause }))
        return this.hook("onError")
      }
    }
    const initial = () => ((this.refused = []), [])
    const add = (all, input) => {
      const item = this.subjectOf(input)
      if (item.flaw !== "throws") return [...all, input]
      this.refused.push(item)
      throw THROWN
    }
    if (kind === "fold") this.build(Batcher.fold({ ...options, initial, add }))
    else this.build(kind === "sink" ? Batcher.sink(options) : Batcher.make(options))
  }

  subjectOf(input) {
    return this.items.get(input)
  }

  isWanted(item): boolean {
    if (!item.isPushed) return item.call.exit === undefined
    return item.report === undefined && succeededIn(item).every((run) => run.timedOut || !run.isOver)
  }

  /** Whether work is pending for certain. */
  get isBusy(): boolean {
    return [...this.items.values()].some((item) => this.isAccepted(item) && !this.hasOutcome(item))
  }

  override started(event): void {
    super.started(event)
    this.world.require(7, !this.isPaused, "a batch started during a pause")
    // A heartbeat waits in line with partition 0, and uses its turn.
    this.checkFairness(event.partition ?? 0, event.size === 0)
  }

  sent(run) {
    const { world } = this
    for (const item of run.subjects) {
      if (item.runs.push(run) > 1) continue
      const last = this.lastSent.get(item.partition)
      world.require(7, last === undefined || last.index < item.index, `${item.name} was sent after ${last?.name}`)
      this.lastSent.set(item.partition, item)
    }
    for (const item of this.refused) {
      item.runs.push(run)
      run.subjects.push(item)
      run.errors.set(item, THROWN)
    }
    return run.subjects.map((item) => item.answer)
  }

  take(step): void {
    const { api, world } = this
    if (step.op === "flush") return this.flush(step)
    if (step.op === "pause" || step.op === "resume") {
      this.isPaused = step.op === "pause" && this.state === "open"
      return world.call(step, {}, api[step.op])
    }
    if (step.op === "setConcurrency") {
      const concurrency = 1 + (step.pick % 3)
      this.limits.concurrency = concurrency
      return world.call(step, { about: concurrency }, api.setConcurrency(concurrency))
    }
    const call = {}
    const isPushed = step.op.startsWith("push")
    const items = step.inputs.map((input) => this.newItem(input, call, isPushed))
    const inputs = items.map((item) => item.input)
    const isMany = step.op.endsWith("All")
    Object.assign(call, { items, about: items.map((item) => item.name).join() })
    const effect = Effect.onExit(api[step.op](isMany ? inputs : inputs[0]), () =>
      Effect.sync(() => items.forEach((item) => (item.leftLate = this.starting !== undefined)))
    )
    world.call(step, call, effect, (exit) => {
      if (exit._tag === "Failure") {
        const error = errorOf(exit)
        const isExplained = items.some((item) => this.explains(error, item, call, item.runs.slice(-1)))
        this.requireExplained(
          isExplained || (reasonOf(error) === "Closed" && this.state !== "open"),
          error,
          `#${call.id}`
        )
      } else if (!isPushed) {
        const answers = isMany ? exit.value : [exit.value]
        const isOwn = (item, at) => Object.is(answers[at], item.answer) && succeededIn(item).length > 0
        world.require(1, answers.length === items.length && items.every(isOwn), `#${call.id} got a wrong answer`)
      }
    })
  }

  override close(step): void {
    this.isPaused = false
    super.close(step)
  }

  override checkSettled(): void {
    super.checkSettled()
    const { limits, world } = this
    if (this.state === "closed") world.require(1, !this.isBusy, "an item had no outcome when closing returned", "lost")
    if (this.isPaused || limits.isPaced || !limits.hasRoom() || limits.hasOverdue) return
    const [stuck] = this.dueItems()
    world.require(1, stuck === undefined, `${stuck?.name} is due and a turn is free, but it is not sent`, "hung")
  }

  checkEnded(): void {
    for (const item of this.items.values()) {
      this.world.require(1, !this.isAccepted(item) || this.hasOutcome(item), `${item.name} vanished`, "lost")
    }
  }

  private newItem({ partition, weight, flaw }, call, isPushed: boolean) {
    const { setup, world } = this
    const index = this.items.size
    const item = {
      index,
      name: `item${index}`,
      input: index < FALSY.length ? FALSY[index] : { index },
      answer: setup.kind !== "batcher" ? undefined : index % 3 ? `answer${index}` : FALSY[index % FALSY.length],
      partition: partition % (setup.partitions ?? 1),
      dueAt: world.now + longestWindow(setup.window),
      runs: [],
      overtakenBy: [],
      weight,
      flaw,
      call,
      isPushed
    }
    this.items.set(item.input, item)
    return item
  }

  /** A push that did not return goes in either as a whole or not at all. */
  private isAccepted(item): boolean {
    return item.isPushed && (item.call.exit?._tag === "Success" || item.call.items.some((one) => this.hasOutcome(one)))
  }

  private hasOutcome(item): boolean {
    return item.isPushed ? !this.isWanted(item) : item.call.exit !== undefined
  }

  private reported(item, error): void {
    const { world } = this
    world.note("onError", `${item.name} ${nameOf(error)}`)
    world.require(1, item.isPushed && item.report === undefined, `${item.name} was reported, but no report is owed`)
    item.report = error
    const wasLeft = reasonOf(error) === "Cancelled" && item.call.leaving && item.runs.length === 0
    this.requireExplained(wasLeft || this.explains(error, item, item.call, item.runs.slice(-1)), error, item.name)
  }

  private flush(step): void {
    const { world } = this
    const items = [...this.items.values()]
    const earlier = items.filter((item) => item.isPushed && item.call.exit?._tag === "Success")
    for (const item of items) if (item.call.fiber !== undefined) item.dueAt = -Infinity
    world.call(step, {}, this.api.flush, () => {
      const open = earlier.find((item) => !this.hasOutcome(item))
      world.require(1, open === undefined, `flush returned before ${open?.name} had its outcome`)
    })
  }

  /** The items that wait for nothing but their first turn. With a capacity, the model cannot tell which those are. */
  private dueItems(by = this.world.now) {
    const { setup } = this
    if (setup.capacity !== undefined) return []
    return [...this.items.values()].filter(
      (item) =>
        item.dueAt <= by &&
        item.runs.length === 0 &&
        item.flaw !== "throws" &&
        !(item.weight > setup.maxWeight) &&
        item.call.id > this.clearedAt &&
        (item.isPushed ? this.isAccepted(item) : item.call.op === "submit" || this.limits.maxWait === Infinity) &&
        !item.call.leaving &&
        this.isWanted(item)
    )
  }

  /** While a partition has a batch that is due, another may start one batch ahead of it, and no more. */
  private checkFairness(partition: number, isHeartbeat: boolean): void {
    for (const item of this.dueItems(this.world.now - 1)) {
      if (item.partition === partition) item.overtakenBy = []
      else if (!isHeartbeat) {
        const isAgain = item.overtakenBy.includes(partition)
        this.world.require(7, !isAgain, `partition ${partition} starves partition ${item.partition}`)
        item.overtakenBy.push(partition)
      }
    }
  }
}

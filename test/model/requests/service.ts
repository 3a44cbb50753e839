/** Builds one service on either face, makes the calls of requests on it, and checks their answers. */
import { nameOf, reasonOf } from "../world.ts"
import { Backend, isWaitedFor, weightOf } from "./backend.ts"
import { currentContext, within } from "./server.ts"

const windowOf = ({ Window }, type = "tick") => (/tick|manual/.test(type) ? Window[type] : Window[type](5))

const slowMap = (server) => {
  const map = new Map()
  const slowly =
    (method) =>
    (...args) =>
      server.delay(2).then(() => map[method](...args))
  return { get: slowly("get"), set: slowly("set"), delete: slowly("delete"), clear: slowly("clear") }
}

/** Applies `change` to a value, or to the value of a promise, with no wait that was not there. */
const mapped = (result, change) => (result instanceof Promise ? result.then(change) : change(result))

export class Service extends Backend {
  state: "open" | "closing" | "closed" = "open"
  /** The mark of the `pause` that is in force. */
  paused
  api
  private clearedAt = 0
  private face

  build(face, limiter): void {
    this.face = face
    this.api = within(this.home, () => this.make(limiter))
  }

  take(step): void {
    const { api, isBatcher, server, setup } = this
    const isDedupe = setup.kind === "dedupe"
    const control = (method) => {
      server.note(step.op, this.name)
      within({ name: `a request that calls ${step.op}` }, method)
    }
    if (step.op === "clear") return control(() => this.clear())
    if (step.op === "close") return this.close(step)
    if (step.op === "flush")
      return isDedupe ? undefined : server.call(step, this.name, (_, options) => api.flush(options), this.succeeds)
    if (step.op === "invalidate") return isBatcher || isDedupe ? undefined : this.invalidate(step)
    if (/pause|resume/.test(step.op)) {
      if (!isBatcher) return
      this.paused = step.op === "pause" && this.state === "open" ? (this.paused ?? server.mark()) : undefined
      return control(api[step.op])
    }
    if (step.op === "setConcurrency") {
      if (!isBatcher) return
      this.limits.setConcurrency(step.concurrency)
      return control(() => api.setConcurrency(step.concurrency))
    }
    const has = { one: true, many: !isDedupe, push: isBatcher, through: isBatcher }[step.op]
    return this.ask(has ? step : { ...step, op: "one", keys: [step.keys[0] ?? 0] })
  }

  /** Whether an item is owed an outcome that only a flush may bring. `through` must end its own windows. */
  get needsFlush(): boolean {
    const waits = (item) => (item.call.op === "push" ? !this.isDone(item) : item.call.outcome === undefined)
    const isRefreshing = this.setup.staleFor !== undefined && !this.api.stats().idle
    return (
      this.setup.window === "manual" &&
      (isRefreshing || this.items.some((item) => item.call.op !== "through" && waits(item)))
    )
  }

  /** The pushed items that are owed a success or a report. */
  get owed() {
    const isAccepted = ({ call }) => call.op === "push" && call.outcome !== undefined && "value" in call.outcome
    return this.items.filter((item) => isAccepted(item) && !this.isDone(item))
  }

  override run(items, batch, hasSlots: boolean) {
    const { paused, server } = this
    server.require(
      7,
      paused === undefined || !server.hasSettledSince(paused),
      "a batch started during a pause",
      this.name
    )
    server.require(8, this.state !== "closed", "run was called after closing", this.name)
    return super.run(items, batch, hasSlots)
  }

  override onError(error, items): void {
    for (const item of items) {
      const wasLeft = reasonOf(error) === "Cancelled" && item.call.hasLeft
      this.requireExplained(wasLeft || this.explains(error, item), error, item.name)
    }
    super.onError(error, items)
  }

  /** A caller has its answer once its own slot has settled, whatever the rest of its batch does. */
  checkSettled(): void {
    if (this.state === "open") this.limits.checkAdapted(this.api.stats(), this.name)
    // A load also waits for its value to be stored.
    if (this.setup.cache?.store === "slow") return
    for (const run of this.runs) {
      if (run.unsettled === undefined || !this.limits.holdsTurn(run)) continue
      const kept = [...run.succeeded].find((item) => item.call.op === "one" && isWaitedFor(item))
      this.server.require(1, kept === undefined, "an answer was kept back for another's slot", kept?.name, "hung")
    }
  }

  private make(limiter) {
    const { face, limits, setup } = this
    const one = (item, batch) => mapped(this.run([item], batch, false), ([value]) => value)
    const key = this.asking("key", (item) => item.key)
    if (setup.kind === "dedupe") return face.createDedupe({ ...setup.limits, key, run: one })
    const predicates = { predicate: (error) => this.blames(error), async: async (error) => this.blames(error) }
    const options = {
      ...(setup.limits ? limits.options(face) : { limiter }),
      ...(setup.ordered && { ordered: true }),
      name: setup.cache && "model",
      window: windowOf(face, setup.window),
      maxSize: setup.maxSize,
      weight: this.weighs
        ? { of: this.asking("weight.of", (item) => weightOf(item.key)), max: setup.maxWeight }
        : undefined,
      partition: setup.byTenant && this.asking("partition", () => currentContext()?.tenant),
      capacity: setup.capacity,
      overflow: setup.overflow,
      retry: setup.retry,
      isolate: predicates[setup.isolate] ?? setup.isolate,
      closeTimeout: setup.closeTimeout,
      onEvent: (event) => this.onEvent(event)
    }
    const run = (items, batch) => this.run(items, batch, setup.kind !== "sink")
    if (this.isBatcher) {
      const create = setup.kind === "sink" ? face.createSink : face.createBatcher
      return create({ ...options, run, onError: (error, items) => this.onError(error, items) })
    }
    const store = { map: new Map(), slow: slowMap(this.server) }[setup.cache?.store]
    const lifetimes = setup.staleFor && { ttl: 5, staleFor: setup.staleFor }
    const keyed = { ...options, key, cache: setup.cache && { store, ...lifetimes } }
    if (setup.kind === "loader") return face.createLoader({ ...keyed, run })
    if (setup.kind === "each") return face.createEachLoader({ ...keyed, run: one })
    const rowsOf = (items) => (values) => values.map((value, at) => ({ key: items[at].key, value })).reverse()
    return (setup.kind === "byId" ? face.createLoaderById : face.createGroupedLoader)({
      ...keyed,
      id: (row) => ({ key: row.key, isRow: true }),
      run: (items, batch) => mapped(this.run(items, batch, false), rowsOf(items))
    })
  }

  private ask(step) {
    const { api, isBatcher, server, setup } = this
    const start = (call, options) => {
      const items = (call.items = step.keys.map((key) => this.newItem(key, call)))
      if (step.op === "through") return this.through(step, items)
      if (step.op === "push") return items.length === 1 ? api.push(items[0], options) : api.pushAll(items, options)
      if (step.op === "many") return (isBatcher ? api.submitAll : api.loadMany)(items, options)
      return (api.submit ?? api.load ?? api.call)(items[0], options)
    }
    return server.call(step, `on ${this.name} [${step.keys.join()}]`, start, (outcome, call) => {
      if ("error" in outcome) {
        const isClosed = reasonOf(outcome.error) === "Closed" && this.state !== "open"
        const isExplained = isClosed || call.items.some((item) => this.explains(outcome.error, item))
        return this.requireExplained(isExplained, outcome.error, call.name)
      }
      if (step.op === "push") return
      const read = { byId: (row) => row?.value, grouped: (rows) => rows[0]?.value }[setup.kind] ?? ((value) => value)
      const values = (step.op === "one" ? [outcome.value] : outcome.value).map(read)
      const isOwn = (item, at) => values[at] === this.valueOf(item, item.partition)
      const areOwn = values.length === call.items.length && call.items.every(isOwn)
      server.require(10, areOwn, "a caller got another's answer", call.name)
    })
  }

  private async through({ ahead, consumer, source }, items) {
    const { server } = this
    async function* slowly() {
      for (const item of items) yield await server.delay(source).then(() => item)
    }
    const answers = []
    for await (const answer of this.face.through(this.api, source === undefined ? items : slowly(), { ahead })) {
      answers.push(answer)
      if (consumer !== undefined) await server.delay(consumer)
    }
    return answers
  }

  private invalidate(step): void {
    const start = () => (step.pick < 3 ? this.api.invalidateAll() : this.api.invalidate({ key: step.keys[0] }))
    this.server.call(step, this.name, start, (outcome, call) => {
      if ("error" in outcome) this.requireExplained(this.state !== "open", outcome.error, call.name)
    })
  }

  /** A call that is made while a clear is under way may be cancelled by it. */
  private clear(): void {
    const before = this.clearedAt
    this.stopRuns()
    this.clearedAt = Infinity
    this.api.clear()
    if (before !== Infinity) this.clearedAt = ++this.server.moment
  }

  private close(step): void {
    if (this.state !== "open") return
    this.state = "closing"
    this.paused = undefined
    this.stopRuns()
    this.server.call(step, this.name, this.api.close, (outcome, call) => {
      this.succeeds(outcome, call)
      this.state = "closed"
    })
  }

  /** Their turns may be taken from them from now on. */
  private stopRuns(): void {
    for (const run of this.runs) run.isStopped = true
  }

  private readonly succeeds = (outcome, call) => {
    if ("error" in outcome) this.requireExplained(false, outcome.error, call.name)
  }

  private isDone(item): boolean {
    return "report" in item || item.runs.some((run) => run.succeeded.has(item))
  }

  /** Whether something happened that gives `item` this error. */
  private explains(error, item): boolean {
    const { limits, server, setup } = this
    const sharers = this.sharersOf(item)
    switch (reasonOf(error)) {
      case "RunTimeout":
        return sharers.some(({ runs }) => runs.some((run) => limits.isOverdue(run)))
      case "WaitTimeout":
        return sharers.some(({ call }) => server.now >= call.at + limits.maxWait)
      case "Overloaded": {
        const isAlone = item.call.op === "through" && this.items.every(({ call }) => call === item.call)
        return setup.capacity !== undefined && setup.overflow !== "wait" && !isAlone
      }
      case "TooHeavy":
        return weightOf(item.key) > Math.min(setup.maxWeight ?? Infinity, limits.maxWeight)
      case "Cancelled":
        return this.clearedAt > item.call.id
      case "Closed":
        return this.state !== "open" || limits.isClosed
      default:
        return error?.subjects?.some((subject) => sharers.includes(subject)) === true
    }
  }

  private requireExplained(isExplained: boolean, error, who: string): void {
    this.server.note(`error ${reasonOf(error) ?? "of the user's"}`)
    this.server.require(1, isExplained, "a caller got an error that is not its own", `${who}, ${nameOf(error)}`)
  }
}

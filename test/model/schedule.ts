/** Turns a seed into a schedule: plain data that says which services to build and all that then happens to them. */
import { type Random, seeded } from "./random.ts"

export const KEY_COUNT = 8

/** The key whose value is falsy, or which has no row. */
export const BLANK = 3

const windowOf = ({ pick, maybe, chance }: Random, isBatcher: boolean) =>
  pick<{ type: string; millis?: number; max?: number; minSize?: number; maxAge?: number; empty?: boolean }>(
    { type: "tick" },
    { type: "tick" },
    { type: "manual" },
    { type: "fixed", millis: pick(0, 5, 20) },
    { type: "debounce", millis: 5, max: maybe(0.5, 5, 12) },
    { type: "interval", millis: 10, minSize: maybe(0.3, 3), maxAge: maybe(0.4, 15), empty: isBatcher && chance(0.4) },
    { type: pick("custom", "failingCustom", "endlessCustom"), millis: pick(0, 7) }
  )

const cacheOf = ({ pick, maybe }: Random) => ({
  store: pick("memory", "memory", "tiny", "none", "brittle", "slow", "slow", "leasing", "leasing", "contested"),
  ttl: maybe(0.6, 0, 5, 5, 30, "throws"),
  errorTtl: maybe(0.25, 25),
  staleFor: maybe(0.3, 40),
  staleIfError: maybe(0.3, 60),
  missTtl: maybe(0.5, 20)
})

const setupOf = (random: Random) => {
  const { pick, maybe, chance } = random
  const isBatcher = chance(0.45)
  const kind = isBatcher
    ? pick("batcher", "batcher", "sink", "fold")
    : pick("loader", "loader", "loader", "findById", "findById", "grouped", "each", "each", "dedupe")
  const isDedupe = kind === "dedupe"
  const window = isDedupe ? { type: "tick" } : windowOf(random, isBatcher)
  // A heartbeat would beat thousands of times while a call waits for the default timeout.
  const timeout = maybe(window.empty ? 1 : 0.8, 15, 50)
  const plain = {
    kind,
    isBatcher,
    services: pick(1, 1, 2),
    window,
    limits: { timeout },
    mapsKeys: maybe(0.25, true),
    yieldAfter: maybe(0.2, 5, 8, 13)
  }
  if (isDedupe) return plain
  return {
    ...plain,
    limits: {
      timeout,
      concurrency: maybe(0.6, 1, 1, 2, 3),
      rate: maybe(0.2, { limit: 1, per: 10 }, { limit: 3, per: 25 }),
      gap: maybe(0.15, 4),
      maxWait: maybe(0.85, 0, 10, 40, Infinity, Infinity, Infinity)
    },
    sharesLimiter: chance(0.25),
    maxSize: maybe(0.75, 1, 2, 3, 5),
    maxWeight: maybe(0.25, 4, 6),
    partitions: maybe(0.4, 2, 3),
    capacity: maybe(0.35, 1, 2, 4),
    overflow: pick("wait", "wait", "fail", "dropOldest", "dropNewest"),
    retry: maybe(0.35, { times: 2, delay: 0 }, { times: 1, delay: 8 }, { times: 3, delay: 3 }, { throws: true }),
    isolate: maybe(0.3, true, true, "predicate", "throws"),
    closeTimeout: maybe(window.empty ? 1 : 0.7, 0, 10, 100),
    cache: isBatcher || chance(0.25) ? undefined : cacheOf(random)
  }
}

/**
 * Some schedules have little but a remote store in a load's way, as the rest seldom do. In a "race", loads and changes
 * of one key overtake each other. In an "outage" the store often fails, and each load is held to its deadline.
 */
const focusedSetupOf = (random: Random, focus: string) => ({
  kind: "loader",
  isBatcher: false,
  services: random.pick(1, 2),
  window: { type: "tick" },
  limits: { timeout: 50 },
  cache: {
    ...cacheOf(random),
    store: random.pick("slow", "slow", "leasing", focus === "race" ? "slow" : "contested"),
    ttl: random.maybe(0.3, 5)
  }
})

/** The long step of an outage ends the pause that follows a stall. */
const FOCUSES = {
  race: {
    keys: [0],
    advances: [1, 1, 3, 5],
    steps: { load: 8, invalidate: 2, invalidateAll: 1, prime: 2, interrupt: 1, advance: 8, settle: 2 }
  },
  outage: {
    keys: [0, 1, BLANK],
    advances: [3, 10, 25, 1000],
    steps: { load: 12, loadMany: 2, invalidate: 1, prime: 1, flush: 1, advance: 12 }
  }
}
const COMMON_STEPS = { interrupt: 5, flush: 3, clear: 1, advance: 6, turn: 2, settle: 4 }
const BATCHER_STEPS = { submit: 8, submitAll: 3, push: 5, pushAll: 4, pause: 1, resume: 2, setConcurrency: 1 }
const LOADER_STEPS = { load: 14, loadMany: 3, loadEach: 2, invalidate: 4, invalidateAll: 1, prime: 2, complete: 1 }
const DRIVER_STEPS = new Set(["advance", "turn", "settle"])

export const scheduleOf = (seed: number) => {
  const random = seeded(seed)
  const { below, chance, list, maybe, pick, weighted } = random
  const focus = maybe(0.24, "race", "race", "outage")
  const setup = focus ? focusedSetupOf(random, focus) : setupOf(random)
  const weights = { ...COMMON_STEPS, ...(setup.isBatcher ? BATCHER_STEPS : LOADER_STEPS), limited: 1 }
  // Each schedule leans on a few kinds of step, which reaches states that an even mix seldom does.
  for (const name of Object.keys(weights)) weights[name] *= pick(0, 1, 1, 1, 3)
  const nextOp = weighted(FOCUSES[focus]?.steps ?? { ...weights, [setup.isBatcher ? "submit" : "load"]: 8 })
  const reentrancy = pick(0, 0.2, 0.5)
  const keyCount = pick(2, 4, KEY_COUNT)
  const keys = FOCUSES[focus]?.keys ?? [...Array(keyCount).keys()]

  const input = () =>
    setup.isBatcher
      ? {
          partition: pick(0, 0, 0, 1, 2),
          weight: pick(0, 1, 1, 2, 3, 5),
          flaw: maybe(0.12, "poison", "poison", "throws")
        }
      : pick(...keys)

  /** `back` holds the steps that are taken on the very stack that answers this one. */
  const step = (depth: number) => {
    let op = chance(depth > 0 ? 0.03 : 0.008) ? "close" : nextOp()
    while (depth > 0 && DRIVER_STEPS.has(op)) op = nextOp()
    if (op === "advance") return { op, millis: pick(...(FOCUSES[focus]?.advances ?? [1, 3, 5, 10, 25, 60])) }
    if (DRIVER_STEPS.has(op)) return { op }
    const inputs = list(/All|Many|Each/.test(op) ? below(7) : 1, input)
    return { op, on: below(setup.services), inputs, pick: below(12), back: reaction(depth + 1) }
  }
  const reaction = (depth: number, share = 1) =>
    depth < 4 && chance(reentrancy * share) ? list(1 + below(3), () => step(depth)) : undefined

  const nextEnd = weighted({
    succeed: pick(4, 12, 40),
    fail: 3,
    failSome: 2,
    die: 1,
    throw: 1,
    hang: 1,
    short: 1,
    quit: 1
  })
  const nextStoreEnd = weighted({
    succeed: focus === "race" ? 200 : pick(6, 40),
    fail: 1,
    failAfter: 1,
    die: 1,
    throw: 1,
    garble: 1,
    hang: 2
  })
  const delays = pick([0], [0, 0, "yield", 2, 8, 30], [2, 8])
  return {
    seed,
    setup,
    steps: list(10 + below(50), () => step(0)),
    /** What the calls of `run` do, in order. Later ones succeed at once. */
    runs: list(24, () => ({
      end: nextEnd(),
      delay: pick(...delays),
      resists: maybe(0.08, true),
      mutates: maybe(0.2, true),
      back: reaction(2, 0.3),
      backOnInterrupt: reaction(2)
    })),
    hooks: list(24, () => ({ end: maybe(0.3, "throw", "fail", "hang", "slow"), back: reaction(2, 0.6) })),
    /** A call of the store takes effect between its two delays, so calls overtake each other. */
    storeCalls: list(setup.cache ? 40 : 0, () => ({
      end: nextStoreEnd(),
      before: pick(0, 0, "yield", 1, 6),
      after: pick(0, 0, 1, 6),
      mutates: maybe(0.1, true),
      heldElsewhere: maybe(0.15, true)
    }))
  }
}

export type Schedule = ReturnType<typeof scheduleOf>

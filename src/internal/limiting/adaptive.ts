/**
 * A concurrency that finds the backend's capacity.
 *
 * When `n` calls at once take `s` times as long as they would alone, the backend serves `n / s` of them and the rest
 * queue. The limit is kept a little above that, so that the backend is never idle and spare capacity shows.
 *
 * All rests on the baseline: what a call takes alone. An average of recent calls would follow the queue up, and the
 * limit with it. The least time ever seen would be wrong for good once the backend got slower. So the baseline is
 * measured, in a probe: one round with the limit under the capacity. If the calls got faster in step with the cut,
 * they were still queueing, and the probe goes lower.
 */
import { aCount, check, invalid, ruleWhere, table } from "../support/options.ts"
import { Baseline, sum, type Timing } from "./baseline.ts"
import { type Adaptive, type Controller, makeAdaptive, type Sample } from "./controller.ts"

/** The bounds of a concurrency that tunes itself. */
export interface AdaptiveOptions {
  /** The limit never goes below this. 1 by default. */
  readonly min?: number | undefined
  /** The limit never goes above this. 200 by default, or `min` if that is more. */
  readonly max?: number | undefined
}

const DEFAULT_MAX = 200
const FIRST_LIMIT = 4
/** The limit, and a probe's limit, as multiples of the capacity. */
const HEADROOM = 1.3
const PROBE_DEPTH = 0.75
const ROUNDS_BETWEEN_PROBES = 20
/** A round has enough calls to know their mean time within this share, as far as these bounds allow. */
const PRECISION = 0.05
const FEWEST_CALLS = 8
const MOST_CALLS = 200
/** Times within this factor of each other count as the same. */
const SAME = 1.15
/** After a refusal the limit stays down for this many times the pause, which keeps pauses to a small share of the time. */
const HOLD_PER_PAUSE = 30
const LONGEST_HOLD = 120_000
/** Shorter times say more about the clock than about the backend. */
const LEAST_MILLIS = 0.1

/** The calls that were answered under one limit. `running` counts each call and those beside it. */
type Round = ReadonlyArray<Timing & { readonly running: number }>

const loadOf = (round: Round) => sum(round, ({ running }) => running) / round.length

const limitFor = (capacity: number) => Math.max(capacity * HEADROOM, capacity + 1)

class CapacitySearch implements Controller {
  limit = 0
  private round: Array<Round[number]> = []
  private timeouts = 0
  /** Calls that began under an earlier limit, and say nothing of this one. */
  private stale = 0
  private baseline: Baseline | undefined = undefined
  /** While a probe is under way: the round before it, and the limit of that round. */
  private probe: { readonly round: Round; readonly limit: number } | undefined = undefined
  private roundsToProbe = 0
  private highestSinceProbe = 0
  /** The limit doubles until the first sign of a queue. */
  private starting = true
  /** The most that the backend is known to take without refusing. After `holdUntil` it rises, faster each round. */
  private ceiling = Infinity
  private holdUntil = -Infinity
  private ceilingStep = 1
  private lastBackOff = { at: -Infinity, from: 0 }

  constructor(
    private readonly min: number,
    private readonly max: number
  ) {
    this.moveTo(FIRST_LIMIT)
  }

  record(sample: Sample): void {
    const { endedAt, outcome, startedAt } = sample
    const before = this.limit
    if (outcome === "throttled") this.refused(sample)
    else if (this.stale > 0) this.stale--
    else if (outcome === "timeout") this.timedOut(sample)
    // A failure may be quick or slow for reasons of its own.
    else if (outcome === "success") {
      this.round.push({
        size: sample.weight || sample.items || 1,
        millis: Math.max(endedAt - startedAt, LEAST_MILLIS),
        running: Math.max(sample.runningAtStart, sample.runningAtEnd)
      })
      if (this.round.length >= this.roundSize) this.endRound(endedAt)
    }
    if (this.limit !== before) this.stale = sample.runningAtEnd - 1
  }

  private get roundSize(): number {
    const forPrecision = ((this.baseline?.noise ?? 0) / PRECISION) ** 2
    return Math.max(FEWEST_CALLS, this.limit, Math.min(forPrecision, MOST_CALLS))
  }

  /** Begins a round. */
  private moveTo(limit: number): void {
    this.limit = Math.max(this.min, Math.min(Math.round(limit), this.ceiling, this.max))
    this.round = []
    this.timeouts = 0
  }

  private endRound(now: number): void {
    const { baseline, limit, probe, round } = this
    if (baseline === undefined) {
      this.baseline = new Baseline(round)
      this.roundsToProbe = ROUNDS_BETWEEN_PROBES
      return this.steer(round, this.baseline, now)
    }
    if (probe === undefined) return this.steer(round, baseline, now)

    const fresh = new Baseline(round)
    const drift = baseline.slowdownOf(round)
    const confirmed = drift.atMost < SAME && drift.atLeast > 1 / SAME
    this.baseline = confirmed ? new Baseline([...baseline.timings, ...round].slice(-MOST_CALLS)) : fresh
    const slowdown = Math.max(1, this.baseline.slowdownOf(probe.round).atLeast)
    const cut = loadOf(probe.round) / loadOf(round)
    if (!confirmed && limit > this.min && slowdown > SAME && slowdown * SAME > cut) return this.startProbe(round, 1.3)
    this.probe = undefined
    this.roundsToProbe = ROUNDS_BETWEEN_PROBES
    this.moveTo(slowdown < SAME ? probe.limit : Math.min(probe.limit, limitFor(loadOf(probe.round) / slowdown)))
    this.highestSinceProbe = this.limit
  }

  private steer(round: Round, baseline: Baseline, now: number): void {
    const { limit } = this
    const { atLeast, atMost } = baseline.slowdownOf(round)
    const load = loadOf(round)
    const inUse = sum(round, ({ running }) => Number(running >= limit)) * 10 >= round.length
    const atBest = limitFor(load / atLeast)
    if (this.starting && atLeast > SAME) {
      this.starting = false
      this.roundsToProbe = 0
    }
    this.highestSinceProbe = Math.max(this.highestSinceProbe, limit)
    // A long fall may mean that the baseline is out of date, and so may sizes that it has not seen.
    const falling = atBest < load && (atBest / load) * limit < this.highestSinceProbe * PROBE_DEPTH
    this.roundsToProbe -= atMost > atLeast * HEADROOM ? ROUNDS_BETWEEN_PROBES / 2 : 1
    if (falling || (inUse && this.roundsToProbe <= 0)) return this.startProbe(round, atLeast)
    if (!inUse) return this.moveTo(limit)
    if (atBest < load) return this.moveTo((limit * (1 + atBest / load)) / 2)
    if (limit >= this.ceiling && now >= this.holdUntil) {
      this.ceiling = limit + this.ceilingStep
      this.ceilingStep *= 2
    }
    this.moveTo(Math.max(limit, this.starting && atMost < SAME ? limit * 2 : limitFor(limit / Math.max(1, atMost))))
  }

  private startProbe(round: Round, slowdown: number): void {
    this.probe = { round, limit: this.limit }
    const load = loadOf(round)
    this.moveTo(Math.min(load - 1, Math.max(load / 8, (load / Math.max(1, slowdown)) * PROBE_DEPTH)))
  }

  /** The backend took the calls that ran when this one began, and no more. */
  private refused({ endedAt, pause = 0, runningAtStart, startedAt }: Sample): void {
    // Calls that were sent together are refused together, and halve the limit at most.
    const isNews = startedAt >= this.lastBackOff.at
    if (isNews) this.lastBackOff = { at: endedAt, from: this.limit }
    const again = isNews && endedAt < this.holdUntil
    const taken = Math.min(runningAtStart - 1, again ? this.limit * 0.8 : this.limit)
    const hold = HOLD_PER_PAUSE * Math.max(pause, endedAt - startedAt)
    this.backOff(Math.max(taken, this.lastBackOff.from / 2), endedAt + Math.min(hold, LONGEST_HOLD))
  }

  /** One call in many may hang at any load. */
  private timedOut({ endedAt, startedAt }: Sample): void {
    if (++this.timeouts * 10 <= Math.max(this.round.length, this.roundSize)) return
    this.backOff(this.limit / 2, endedAt + (endedAt - startedAt))
  }

  private backOff(limit: number, holdUntil: number): void {
    this.ceiling = Math.max(1, Math.min(this.ceiling, Math.floor(limit)))
    this.ceilingStep = 1
    this.holdUntil = holdUntil
    this.starting = false
    this.probe = undefined
    this.moveTo(this.limit)
    this.highestSinceProbe = this.limit
  }
}

/** A `concurrency` that finds the backend's capacity from latency, timeouts and `retryAfter`. */
export const adaptive = (options: AdaptiveOptions = {}): Adaptive => {
  const aFiniteCount = ruleWhere("a whole number from 1", (value) => aCount.accepts(value) && value !== Infinity)
  check("adaptive", table({ min: aFiniteCount, max: aCount }), options)
  const { min = 1, max = Math.max(min, DEFAULT_MAX) } = options
  if (max < min) throw invalid("adaptive", "max", String(max), `a number from min (${min})`)
  return makeAdaptive(() => new CapacitySearch(min, max))
}

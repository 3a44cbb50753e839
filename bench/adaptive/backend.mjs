import { CAPACITIES, capacityAt, randomFrom, STEP } from "./scenarios.mjs"

const REFUSAL_MILLIS = 2

export const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(values.length * share)]

const p95 = (values) => quantile(values, 0.95)

/** A pool of workers behind one queue, which keeps its own account of how it was used. */
export class Backend {
  refusals = 0
  #queue = []
  #busy = 0
  #calls = []

  constructor(timeline, scenario, seed) {
    Object.assign(this, { timeline, scenario, random: randomFrom(seed), capacityAt: scenario.capacityAt ?? capacityAt })
    for (const step of CAPACITIES.keys()) timeline.after(step * STEP, () => this.#serve())
  }

  get #isFull() {
    return this.#busy >= this.capacityAt(this.timeline.now)
  }

  /** `answer` gets `{ retryAfter }` if the call is refused, and otherwise nothing. */
  call(size, answer) {
    const { millisOf, retryAfter } = this.scenario
    const time = this.timeline.now
    if (retryAfter !== undefined && this.#isFull) {
      this.refusals++
      this.timeline.after(REFUSAL_MILLIS, () => answer({ retryAfter }))
      return
    }
    this.#queue.push({ answer, arrived: time, millis: millisOf({ random: this.random, size, time }) })
    this.#serve()
  }

  #serve() {
    while (this.#queue.length > 0 && !this.#isFull) {
      const { answer, arrived, millis } = this.#queue.shift()
      this.#calls.push({ arrived, began: this.timeline.now, millis })
      this.#busy++
      this.timeline.after(millis, () => {
        this.#busy--
        this.#serve()
        answer()
      })
    }
  }

  /** The share of its workers' time that was used, and the calls' p95 over what it would be with no queue. */
  account(from, to) {
    let [offered, worked] = [0, 0]
    for (let time = from; time < to; time += 1000) offered += this.capacityAt(time) * 1000
    for (const { began, millis } of this.#calls)
      worked += Math.max(0, Math.min(began + millis, to) - Math.max(began, from))
    const calls = this.#calls.filter(({ arrived }) => arrived >= from && arrived < to)
    const latencies = calls.map(({ arrived, began, millis }) => began + millis - arrived)
    return { used: Math.min(1, worked / offered), slowdown: p95(latencies) / p95(calls.map(({ millis }) => millis)) }
  }
}

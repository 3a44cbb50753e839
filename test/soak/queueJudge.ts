/** The two ends of the fleet's queue. It orders offers, takes deliveries, and accounts for every job. */
import { setTimeout as sleep } from "node:timers/promises"
import type { Random } from "../model/random.ts"
import { KILLED, type Remote } from "./remote.ts"
import type { Tally } from "./tally.ts"

export const MAX_ATTEMPTS = 8

const jobOf = (number: number) => ({ number, text: `job ${number} {*}:\n\ud800` })

/** These fail every time, and must end as dead letters. */
const isPoison = (number: number) => number % 500 === 0

export class QueueJudge {
  private offered = 0
  /** The job behind each id that an offer gave or a consumer got. */
  private readonly numbers = new Map<string, number>()
  /** The ids that offers gave. */
  private readonly accepted: Array<string> = []
  /** The jobs of offers that failed with `NotSent`, which promises that they are not stored. */
  private readonly unsent = new Set<number>()
  private readonly done = new Set<string>()

  constructor(
    private readonly tally: Tally,
    private readonly random: Random
  ) {}

  act(member: Remote): void {
    const { tally } = this
    const jobs = this.random.list(this.random.pick(1, 1, 1, 5), () => jobOf(++this.offered))
    member.order("offerAll", [jobs], ({ error, value: ids }) => {
      tally.note(error === undefined ? "jobs accepted" : "jobs refused", jobs.length)
      if (error === "NotSent") for (const { number } of jobs) this.unsent.add(number)
      if (error !== undefined) {
        return tally.require("wrong", [KILLED, "StoreFailed", "NotSent"].includes(error), `an offer failed: ${error}`)
      }
      jobs.forEach((job, at) => this.identify(ids[at], job))
      this.accepted.push(...ids)
    })
  }

  /** The wait comes first, so that a consumer that dies meanwhile has not done its jobs. */
  async deliver(deliveries, member: Remote) {
    const { random, tally } = this
    await sleep(random.pick(0, 0, 5, 30))
    return deliveries.map(({ id, job }) => {
      this.identify(id, job)
      if (member.hasEnded || isPoison(job.number) || random.chance(0.02)) return { refused: "not now" }
      tally.note(this.done.has(id) ? "jobs done again" : "jobs done")
      this.done.add(id)
      return {}
    })
  }

  /** Once the queue is empty, each job that was accepted is done, or is a dead letter that has had all its attempts. */
  account(deadLetters): void {
    const { tally } = this
    tally.note("dead letters", deadLetters.length)
    for (const { attempts, id, payload } of deadLetters) {
      this.identify(id, JSON.parse(payload))
      tally.require("wrong", attempts >= MAX_ATTEMPTS, `${id} is a dead letter after ${attempts} attempts`)
    }
    for (const number of this.numbers.values()) {
      tally.require("wrong", !this.unsent.has(number), `job ${number} was delivered after NotSent`)
    }
    const dead = new Set(deadLetters.map(({ id }) => id))
    for (const id of this.accepted) {
      tally.require("lost", this.done.has(id) || dead.has(id), `job ${this.numbers.get(id)} is neither done nor dead`)
    }
  }

  private identify(id: string, job): void {
    const isIntact = job?.number <= this.offered && job.text === jobOf(job.number).text
    const isSame = (this.numbers.get(id) ?? job.number) === job.number
    this.tally.require("wrong", isIntact && isSame, `${id} came with ${JSON.stringify(job)}, which is not its job`)
    this.numbers.set(id, job.number)
  }
}

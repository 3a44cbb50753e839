/**
 * The accounts of one name: who runs, who waits and what has started. src/redis/limits/script.ts is the same in Lua.
 *
 * Members that wait stand in one line. Whatever comes free is split among them from the front, and held for each until
 * it asks again; so a near or quick member gets no more than a far one, and a dead one blocks only its own share.
 */
import { amountsBy, covers, isEnough, type Unit, UNITS } from "./amounts.ts"
import type { Amounts, StoreReply, StoreReport } from "./store.ts"

type Rate = StoreReport["rates"][number]
type Entry = [at: number, amount: number]

/** The starts that one kind of rate counts, oldest first. */
interface Log {
  readonly unit: Unit
  readonly per: number
  expiresAt: number
  entries: Array<Entry>
}

interface Place {
  readonly ticket: number
  readonly expiresAt: number
  readonly least: Amounts
  readonly most: Amounts
  held: Amounts | undefined
  /** When it was told to ask again. */
  askAt: number
}

interface Member extends Pick<StoreReport, "concurrency" | "rates" | "running" | "sequence"> {
  readonly id: string
  readonly expiresAt: number
  grant: (Amounts & { readonly at: number }) | undefined
  place: Place | undefined
}

type Waiting = Member & { place: Place }

/** Starts within one such part of a period share an entry, at the later time, which bounds a log's length. */
const PARTS = 100

const logKey = ({ per, unit }: Rate) => `${unit}/${per}`

const limitsOf = ({ concurrency, rates }: Member) =>
  [concurrency, ...rates.map((rate) => `${logKey(rate)}/${rate.limit}`).sort()].join()

const insert = ({ entries, per }: Log, at: number, amount: number) => {
  const partOf = (time: number) => Math.floor((time * PARTS) / per)
  let index = entries.length
  while (index > 0 && partOf(entries[index - 1]![0]) > partOf(at)) index--
  const before = entries[index - 1]
  if (before === undefined || partOf(before[0]) < partOf(at)) entries.splice(index, 0, [at, amount])
  else entries[index - 1] = [Math.max(before[0], at), before[1] + amount]
}

export class Ledger {
  private now = 0
  private pausedUntil = -Infinity
  private tickets = 0
  private readonly members = new Map<string, Member>()
  private readonly logs = new Map<string, Log>()

  /** From then on it is as good as a new one. */
  get expiresAt(): number {
    const parts = [...this.members.values(), ...this.logs.values()]
    return parts.reduce((latest, part) => Math.max(latest, part.expiresAt), this.pausedUntil)
  }

  /** @param wakes Gets the other members that should ask again sooner than they were told. */
  exchange(now: number, report: StoreReport, wakes: Map<string, number>): StoreReply {
    const { concurrency, lease, member: id, pause, rates, running, sequence, spent, want } = report
    const before = this.members.get(id)
    if (before !== undefined && before.sequence > sequence) return { askIn: Infinity, differs: false }
    this.now = now
    this.members.delete(id)
    this.expire()
    for (const rate of rates) this.keepLog(rate, now + lease + rate.per)
    if (spent !== undefined) this.record(now - spent.ago, spent)
    if (pause !== undefined) this.pausedUntil = Math.max(this.pausedUntil, now + pause)

    const kept = before?.place !== undefined && before.place.expiresAt > now ? before.place : undefined
    const place = want && {
      ticket: kept?.ticket ?? ++this.tickets,
      expiresAt: now + want.askWithin,
      least: want.least,
      most: want.most,
      held: undefined,
      askAt: Infinity
    }
    const me: Member = { id, sequence, concurrency, rates, running, expiresAt: now + lease, grant: undefined, place }
    const differs = [...this.members.values()].some((other) => limitsOf(other) !== limitsOf(me))
    if (running > 0 || want !== undefined) this.members.set(id, me)

    this.serve(me, kept?.held, want?.useWithin ?? 0, wakes)
    wakes.delete(id)
    if (me.grant !== undefined) return { grant: amountsBy((unit) => me.grant![unit]), askIn: Infinity, differs }
    return { askIn: (me.place?.askAt ?? Infinity) - now, differs }
  }

  private expire(): void {
    const { logs, members, now } = this
    for (const member of members.values()) {
      if (member.place !== undefined && member.place.expiresAt <= now) member.place = undefined
      if (member.expiresAt > now) continue
      members.delete(member.id)
      if (member.grant !== undefined) this.record(member.grant.at, member.grant)
    }
    for (const [key, log] of logs) {
      if (log.expiresAt <= now) logs.delete(key)
      else log.entries = log.entries.filter(([at]) => at + log.per > now)
    }
  }

  /** A rate with a new period begins with what the longest one of its unit remembers. */
  private keepLog(rate: Rate, expiresAt: number): void {
    const { per, unit } = rate
    const known = this.logs.get(logKey(rate))
    if (known !== undefined) return void (known.expiresAt = Math.max(known.expiresAt, expiresAt))
    const [longest] = [...this.logs.values()].filter((log) => log.unit === unit).sort((a, b) => b.per - a.per)
    const log: Log = { unit, per, expiresAt, entries: [] }
    for (const [at, amount] of longest?.entries ?? []) insert(log, at, amount)
    this.logs.set(logKey(rate), log)
  }

  private record(at: number, amounts: Amounts): void {
    for (const log of this.logs.values()) if (amounts[log.unit] > 0) insert(log, at, amounts[log.unit])
  }

  /** All that counts against a rate now. What is held has no time yet. */
  private useOf(rate: Rate): Array<Entry> {
    const entries = [...(this.logs.get(logKey(rate))?.entries ?? [])]
    for (const { grant, place } of this.members.values()) {
      if (grant !== undefined) entries.push([grant.at, grant[rate.unit]])
      if (place?.held !== undefined) entries.push([Infinity, place.held[rate.unit]])
    }
    return entries.filter(([at]) => at + rate.per > this.now)
  }

  private freeTurns({ concurrency }: Member): number {
    let free = concurrency
    for (const { grant, place, running } of this.members.values()) {
      free -= running + (grant?.calls ?? 0) + (place?.held?.calls ?? 0)
    }
    return free
  }

  private roomFor(member: Member): Amounts {
    const room = { calls: this.pausedUntil > this.now ? 0 : this.freeTurns(member), items: Infinity, weight: Infinity }
    for (const rate of member.rates) {
      const left = this.useOf(rate).reduce((rest, [, amount]) => rest - amount, rate.limit)
      room[rate.unit] = Math.min(room[rate.unit], left)
    }
    return room
  }

  /** When time alone will have made room for the first in line. */
  private dueAt(member: Waiting): number {
    let due = this.freeTurns(member) >= member.place.least.calls ? this.pausedUntil : Infinity
    for (const rate of member.rates) {
      const use = this.useOf(rate).sort((a, b) => a[0] - b[0])
      let left = use.reduce((rest, [, amount]) => rest - amount, rate.limit)
      for (const [at, amount] of use) {
        if (isEnough(left, member.place.least[rate.unit])) break
        left += amount
        due = Math.max(due, at + rate.per)
      }
    }
    return due > this.now ? due : Infinity
  }

  /** @param held What was held for `me`, the member that asks. */
  private serve(me: Member, held: Amounts | undefined, useWithin: number, wakes: Map<string, number>): void {
    const { members, now } = this
    const waiting = [...members.values()].filter((member): member is Waiting => member.place !== undefined)
    if (this.pausedUntil > now) for (const { place } of waiting) place.held = undefined
    // A member that comes for what was held goes first, so that nobody else is given the same.
    const collected = held && me.place && this.pausedUntil <= now && covers(held, me.place.least) ? held : undefined
    const rank = (member: Waiting) => (member === me && collected ? 0 : member.place.ticket)
    const line = waiting.filter(({ place }) => place.held === undefined).sort((a, b) => rank(a) - rank(b))

    const tell = ({ id, place }: Waiting, at: number) => {
      if (at >= place.askAt && place.askAt > now) return
      place.askAt = at
      if (at < Infinity) wakes.set(id, at - now)
    }
    for (const [index, member] of line.entries()) {
      const { least, most } = member.place
      const mine = member === me ? collected : undefined
      const free = this.roomFor(member)
      // What was held is its own, even if members with looser limits have started since.
      const room = amountsBy((unit) => Math.max(free[unit], mine?.[unit] ?? 0))
      if (!covers(room, least)) {
        tell(member, this.dueAt(member))
        break
      }
      // The room is split among no more members than it can serve.
      const serves = (unit: Unit) => (least[unit] > 0 ? Math.floor(room[unit] / least[unit]) : Infinity)
      const sharers = Math.max(1, Math.min(line.length - index, ...UNITS.map(serves)))
      // What was held is topped up, as a batch may have grown; but with no more calls, which are the next one's.
      const share = amountsBy((unit) => {
        const even = unit === "calls" && mine !== undefined ? 0 : Math.ceil(room[unit] / sharers)
        return Math.max(least[unit], Math.min(most[unit], room[unit], Math.max(even, mine?.[unit] ?? 0)))
      })
      if (member === me) {
        me.grant = { ...share, at: now + useWithin }
        me.place = undefined
      } else {
        member.place.held = share
        tell(member, now)
      }
    }
    if (me.place === undefined) return
    // Nobody tells when a dead member's turns, or its place, lapse.
    for (const other of members.values()) {
      if (other !== me) me.place.askAt = Math.min(me.place.askAt, other.expiresAt, other.place?.expiresAt ?? Infinity)
    }
  }
}

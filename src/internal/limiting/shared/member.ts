/**
 * One limiter's dealings with its store.
 *
 * There is one exchange under way at most, and it tells all: what runs, what was spent and what is wanted. So calls that
 * start or end meanwhile share the next one, and one that fails is made good by the next, at worst counting a start twice.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Cancel, Host } from "../../runtime/host.ts"
import { backoff } from "../../support/backoff.ts"
import { millisOr } from "../../support/options.ts"
import { randomId } from "../../support/randomId.ts"
import type { Rate } from "../quota.ts"
import { amountsBy, covers, NONE, sum } from "./amounts.ts"
import type { Amounts, Store, StoreReply, StoreReport } from "./store.ts"
import { Watch } from "./watch.ts"

const STORE_TIMEOUT = 2000
/** A grant that took longer to arrive, and over twice as long as the last reply, is not used. */
const USE_WITHIN = 250
/** A waiting member asks three times within this, which also makes good a wake-up that was lost. */
const ASK_WITHIN = 3000
const LONGEST_BACKOFF = 1000
/** The store's client may be closed right after the limiter, and then the calls that still run cannot report their end. */
const LEASE_WHEN_CLOSED = 500
/** A member with no work tries this often to give its turns back, and then leaves that to the lease. */
const TRIES_WHEN_IDLE = 3

export interface Terms {
  readonly name: string
  readonly store: Store
  readonly lease: number
  readonly rates: ReadonlyArray<Rate>
  concurrency: number
  /** Completes "the store is out of reach, so". */
  readonly meanwhile: string
}

export interface Owner {
  /** A grant has come, or the store is lost or found. */
  onChange(): void
  hasWaiters(): boolean
}

/** What the start at the head of the line needs. */
export interface Need {
  /** Nothing can start with less. */
  readonly smallest: Amounts
  /** It is not worth a call with less. */
  readonly least: Amounts
  /** For itself and those behind it. */
  readonly most: Amounts
}

export class Member {
  /** It is open only in the turn of the event loop in which it arrives. */
  private grant: { left: Amounts; isUntouched: boolean; readonly until: number } | undefined = undefined
  private id: string | undefined = undefined
  private sequence = 0
  private running = 0
  private spent = NONE
  private spentAt = 0
  private pausedUntil = -Infinity
  private want: (() => Need) | undefined = undefined
  /** Whether the store may have a place for it in the line. */
  private isInLine = false
  /** The store does not know all of the above. */
  private hasNews = false
  private isExchanging = false
  private askAt = Infinity
  private renewAt = Infinity
  private roundTrip = 0
  private outage: { failures: number; idleTries: number; retryAt: number } | undefined = undefined
  private next: { readonly at: number; readonly cancel: Cancel } | undefined = undefined
  private hasWarnedOfLimits = false
  private hasLeft = false
  private onSettled: Array<() => void> = []
  private readonly timeout: number
  private readonly watch: Watch

  constructor(
    private readonly host: Host,
    private readonly label: string,
    private readonly terms: Terms,
    private readonly owner: Owner
  ) {
    // A later reply could bring a turn whose lease is nearly over.
    this.timeout = Math.min(millisOr(terms.store.timeout, STORE_TIMEOUT), terms.lease / 2)
    const wake = (millis: number) => {
      this.askAt = Math.min(this.askAt, host.now() + millis)
      this.plan()
    }
    this.watch = new Watch(host, label, () => terms.store.watch(this.id ?? "", wake))
  }

  /** The last exchange failed, and not so long ago that it says nothing of the store now. */
  get isCutOff(): boolean {
    return this.outage !== undefined && this.host.now() < this.outage.retryAt + this.timeout + ASK_WITHIN
  }

  /** What is left of the grant, if a start may use it now. Its first start takes it even if it has grown meanwhile. */
  allowance({ least, smallest }: Need): Amounts | undefined {
    const { grant } = this
    if (grant === undefined || this.host.now() > grant.until) return undefined
    return covers(grant.left, grant.isUntouched ? smallest : least) ? grant.left : undefined
  }

  /** Asks for a grant until the result is called. */
  ask(want: () => Need): Cancel {
    this.want = want
    this.tell()
    return () => {
      this.want = undefined
      if (this.isInLine) this.tell()
    }
  }

  /** With no cost, the call started without a grant. It holds a turn all the same. */
  started(cost: Amounts | undefined): void {
    const { grant } = this
    this.running++
    if (this.outage !== undefined) this.outage.idleTries = 0
    if (cost !== undefined) {
      this.spent = sum(this.spent, cost)
      this.spentAt = this.host.now()
    }
    if (grant === undefined || cost === undefined) return this.tell()
    grant.left = amountsBy((unit) => grant.left[unit] - cost[unit])
    grant.isUntouched = false
  }

  ended(): void {
    this.running--
    this.tell()
  }

  pause(millis: number): void {
    this.pausedUntil = Math.max(this.pausedUntil, this.host.now() + millis)
    this.tell()
  }

  /** Ends when the store has heard the latest, or is out of reach. Calls that still run keep their turns while it is in reach. */
  leave(): Effect.Effect<void> {
    return Effect.callback((resume) => {
      this.watch.stop()
      this.hasLeft = true
      if (this.outage === undefined) this.onSettled.push(() => resume(Effect.void))
      else resume(Effect.void)
      if (this.running > 0) this.hasNews = true
      this.plan()
    })
  }

  /** Has the store told of a change. */
  tell(): void {
    this.hasNews = true
    this.plan()
  }

  private get isIdle(): boolean {
    return this.running === 0 && !this.owner.hasWaiters()
  }

  /** When the next exchange is due. */
  private dueAt(): number {
    const { hasNews, outage, running, want } = this
    if (outage !== undefined)
      return this.isIdle && (this.hasLeft || outage.idleTries >= TRIES_WHEN_IDLE) ? Infinity : outage.retryAt
    if (hasNews) return -Infinity
    return Math.min(want === undefined ? Infinity : this.askAt, running === 0 ? Infinity : this.renewAt)
  }

  private plan(): void {
    if (this.isExchanging) return
    const at = this.dueAt()
    if (at !== this.next?.at) {
      this.next?.cancel()
      this.next = at === Infinity ? undefined : { at, cancel: this.exchangeAt(at) }
    }
    if (at > -Infinity) for (const settle of this.onSettled.splice(0)) this.host.soon(settle)
  }

  private exchangeAt(at: number): Cancel {
    const { host } = this
    const delay = at - host.now()
    if (delay > 0) return host.after(delay, () => this.exchange())
    // The wait lets the calls of one tick share the exchange, and an end share it with the start that follows.
    return host.nextTurn(() => this.exchange())
  }

  private exchange(): void {
    const { host, terms, timeout } = this
    const sentAt = host.now()
    const report = this.report(sentAt)
    this.next = undefined
    this.isExchanging = true
    this.hasNews = false
    this.spent = NONE
    this.askAt = Infinity
    this.renewAt = sentAt + report.lease / 3
    // Its fields are read here, so that a reply that is none counts as a failure of the store.
    const reply = Effect.map(
      Effect.suspend(() => terms.store.exchange(terms.name, report)),
      ({ askIn, differs, grant }) => ({ askIn, differs, grant })
    )
    const stopWaiting = host.when(reply, (exit) => {
      cancelDeadline()
      this.hear(report, sentAt, exit)
    })
    const giveUp = () => {
      stopWaiting()
      this.hear(report, sentAt, Exit.fail(new Error(`The store did not answer within ${timeout} ms`)))
    }
    // In two steps, so that after a stall of this process a reply that came meanwhile is read before time is up.
    let cancelDeadline = host.after(timeout * 0.9, () => (cancelDeadline = host.after(timeout * 0.1, giveUp)))
  }

  private report(now: number): StoreReport {
    const { pausedUntil, running, spent } = this
    const { concurrency, rates } = this.terms
    const lease = Math.min(this.terms.lease, this.hasLeft ? LEASE_WHEN_CLOSED : Infinity)
    const need = this.want?.()
    const want = need && {
      least: need.least,
      most: need.most,
      useWithin: Math.min(Math.max(USE_WITHIN, 2 * this.roundTrip), lease / 2),
      askWithin: Math.min(ASK_WITHIN, lease)
    }
    return {
      member: (this.id ??= randomId()),
      sequence: ++this.sequence,
      concurrency,
      rates,
      running,
      lease,
      spent: spent === NONE ? undefined : { ...spent, ago: now - this.spentAt },
      pause: pausedUntil > now ? pausedUntil - now : undefined,
      want
    }
  }

  private hear(report: StoreReport, sentAt: number, exit: Exit.Exit<StoreReply, unknown>): void {
    const { host, label, outage } = this
    const { want } = report
    const wasInLine = this.isInLine
    const now = host.now()
    this.isInLine = want !== undefined
    if (exit._tag === "Failure") {
      if (report.spent !== undefined) this.spent = sum(this.spent, report.spent)
      return this.fail(exit.cause, now)
    }

    const { askIn, differs, grant } = exit.value
    this.roundTrip = now - sentAt
    this.outage = undefined
    if (outage !== undefined && !this.hasLeft) {
      host.log("Info", `${label}: the store is in reach again`)
      this.owner.onChange()
    }
    if (differs && !this.hasWarnedOfLimits) {
      this.hasWarnedOfLimits = true
      host.log("Warn", `${label}: another process has other limits under this name; each keeps to its own`)
    }
    if (want === undefined) return this.endExchange()
    if (grant !== undefined) return this.open(grant, sentAt + want.useWithin, wasInLine)
    this.askAt = Math.min(this.askAt, now + Math.min(askIn, want.askWithin / 3))
    if (this.want === undefined) this.hasNews = true
    else this.watch.keep()
    this.endExchange()
  }

  private open(left: Amounts, until: number, wasContended: boolean): void {
    const grant = { left, isUntouched: true, until }
    this.isInLine = false
    this.grant = grant
    this.owner.onChange()
    this.host.nextTurn(() => {
      this.grant = undefined
      // By now the calls have sent their requests, and rates count from then.
      this.spentAt = this.host.now()
      const hasRest = grant.left.calls > 0 || this.terms.rates.some(({ unit }) => grant.left[unit] > 0)
      // Others wait for what is left, and to learn when the rest was used. Otherwise the next report will do.
      if (hasRest || (wasContended && this.terms.rates.length > 0)) this.hasNews = true
      if (this.hasNews) this.exchange()
      else this.endExchange()
    })
  }

  private fail(cause: Cause.Cause<unknown>, now: number): void {
    const { host, label, terms } = this
    if (this.outage === undefined && !this.hasLeft)
      host.log("Warn", `${label}: the store is out of reach, so ${terms.meanwhile}`, cause)
    const outage = (this.outage ??= { failures: 0, idleTries: 0, retryAt: 0 })
    outage.retryAt = now + backoff(50, LONGEST_BACKOFF, ++outage.failures)
    outage.idleTries = this.isIdle ? outage.idleTries + 1 : 0
    this.watch.stop()
    this.owner.onChange()
    this.endExchange()
  }

  private endExchange(): void {
    this.isExchanging = false
    this.plan()
  }
}

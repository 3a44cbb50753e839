import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Cache from "../../Cache.ts"
import { BatchError, CacheError } from "../../Errors.ts"
import type { Details } from "../batching/entry.ts"
import { typedFailure } from "../support/errors.ts"
import { type Flights, InterceptedFlight } from "../deduping/flights.ts"
import type { Host } from "../runtime/host.ts"
import { type KeyId, textOf } from "../support/key.ts"
import type { Policy } from "./policy.ts"
import type { Found } from "./reader.ts"
import type { Shared } from "./shared.ts"
import { type Change, Writer } from "./writer.ts"

/** A key that is asked for, with what user code has said of it. */
export interface Load<K> {
  readonly id: KeyId
  readonly key: K
  readonly details: Details | undefined
}

/** A fetch whose answer goes to the cache first, and then to its callers. */
export class Fill<K, V, E> extends InterceptedFlight<K, V, E> {
  constructor(
    private readonly updates: Updates<V>,
    flights: Flights<K, V, E>,
    { details, id, key }: Load<K>,
    public found: Found<V>
  ) {
    super(flights, id, key, details)
  }

  override withdraw(): void {
    if ((this.batch ?? this.details?.producer) !== undefined) this.updates.giveBack(this.id, this.found)
    super.withdraw()
  }

  override settle(exit: Exit.Exit<V, E | BatchError>): void {
    this.updates.land(this, exit)
  }
}

/** V8 puts a closure that is written straight to a field in the old heap, where it would keep a finished loader alive. */
const wallClockOf = (host: Host) => () => host.clock.currentTimeMillisUnsafe()

/** All that one loader puts into its store or takes out of it. */
export class Updates<V> {
  /** Unset for a store that answers at once. */
  readonly writer: Writer<V> | undefined
  private readonly now: () => number
  private lastComplaint: string | undefined = undefined

  constructor(
    private readonly host: Host,
    private readonly label: string,
    private readonly namespace: Cache.Namespace<V>,
    private readonly policy: Policy<V>,
    private readonly shared: Shared
  ) {
    this.now = wallClockOf(host)
    this.writer = namespace.immediate === undefined ? new Writer(host, label, namespace, shared) : undefined
  }

  /** Stores the outcome of a fetch if it may, and then delivers it. So whoever has the answer finds it in the cache. */
  land<K, E>(fill: Fill<K, V, E>, exit: Exit.Exit<V, E | BatchError>): void {
    const { found, id, isCurrent } = fill
    if (exit._tag === "Failure" && isCurrent) this.remember(id, exit.cause)
    const change = exit._tag === "Success" && isCurrent ? this.changeFor(textOf(id), exit.value, found) : undefined
    const done = (stored: boolean) => {
      if (!stored) this.giveBack(id, found)
      fill.deliver(exit)
    }
    if (change === undefined) done(false)
    else if (this.writer === undefined) done(this.applyNow(id, change) === undefined)
    else if (this.writer.isChanging(change.key) || this.shared.health.isResting(this.host)) done(false)
    else this.writer.fill(change, done)
  }

  giveBack(id: KeyId, { lease }: Found<V>): void {
    if (lease !== undefined) this.writer?.release(textOf(id), lease)
  }

  /** Throws what `ttl` throws. */
  prime(id: KeyId, value: V): Effect.Effect<void, CacheError | BatchError> {
    const key = textOf(id)
    const ttl = this.policy.ttl(value)
    return this.overrule(id, "any", ttl > 0 ? this.write(key, value, ttl, undefined) : { kind: "remove", key })
  }

  invalidate(id: KeyId | undefined): Effect.Effect<void, CacheError | BatchError> {
    return this.overrule(id, "sent", id === undefined ? undefined : { kind: "remove", key: textOf(id) })
  }

  /** Logs a fault of user code. It would recur for each key, so it is not repeated until there has been another. */
  complain(fault: string, defect: unknown): void {
    if (this.lastComplaint !== fault) this.host.log("Warn", `${this.label}: ${fault}`, Cause.die(defect))
    this.lastComplaint = fault
  }

  /**
   * Makes a change, or with none empties the namespace. Flights are outdated both when it is asked for and when it has
   * landed, as one that begins in between may still read what the store held before.
   */
  private overrule(
    id: KeyId | undefined,
    which: "sent" | "any",
    change: Change<V> | undefined
  ): Effect.Effect<void, CacheError | BatchError> {
    const { shared, writer } = this
    const outdate = () => {
      shared.outdate(id, which)
      if (id === undefined) shared.failures?.clear()
      else shared.failures?.delete(id)
    }
    outdate()
    if (writer !== undefined) return change === undefined ? writer.clear(outdate) : writer.change(change, outdate)
    const error = this.applyNow(id, change)
    return error === undefined ? Effect.void : Effect.fail(error)
  }

  private applyNow(id: KeyId | undefined, change: Change<V> | undefined): CacheError | undefined {
    const { immediate } = this.namespace
    try {
      if (id === undefined || change === undefined) immediate?.clear()
      else if (change.kind !== "write") immediate?.delete(id)
      else {
        const { grace = 0, ttl = Infinity, value } = change
        const freshUntil = ttl === Infinity ? ttl : this.now() + ttl
        immediate?.set(id, value, freshUntil, freshUntil + grace, this.now)
      }
      return undefined
    } catch (cause) {
      this.complain("the cache store failed", cause)
      return new CacheError({ message: `${this.label}: the cache store failed`, cause })
    }
  }

  /** A value that is not to be kept still does away with the stale one that it replaces. */
  private changeFor(key: string, value: V, found: Found<V>): Change<V> | undefined {
    if (found.unsure === true) return undefined
    try {
      const ttl = this.policy.ttl(value)
      if (ttl > 0) return this.write(key, value, ttl, found.lease)
    } catch (defect) {
      this.complain("cache.ttl failed, so the value is not cached", defect)
    }
    return found.entry === undefined ? undefined : { kind: "remove", key }
  }

  private write(key: string, value: V, ttl: number, lease: string | undefined): Change<V> {
    const grace = Math.max(this.policy.staleFor, this.policy.staleIfError)
    return { kind: "write", key, value, ttl, grace, lease }
  }

  private remember(id: KeyId, cause: Cause.Cause<unknown>): void {
    const { errorTtl } = this.policy
    const failure = errorTtl > 0 ? typedFailure(cause) : undefined
    if (failure === undefined || failure.error instanceof BatchError) return
    this.shared.rememberFailure(id, cause, this.now() + errorTtl, this.now)
  }
}

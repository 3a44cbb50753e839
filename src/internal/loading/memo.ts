/** A request's memory of the values that it has loaded. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { BatchError } from "../../Errors.ts"
import type { Partition } from "../batching/entry.ts"
import { Changes } from "../caching/changes.ts"
import { CurrentMemos } from "../runtime/host.ts"
import { type Promising, Relay, type Waiter } from "../runtime/waiter.ts"
import { getOrCreate } from "../support/getOrCreate.ts"
import type { KeyId } from "../support/key.ts"
import type { LoaderCore } from "./core.ts"

interface Remembered<V> {
  readonly exit: Exit.Exit<V>
  /** The latest version of the loader's changes at which it was known to hold. */
  version: number
}

/** Shows a value to `tap` on its way to the caller. */
class Tap<A, E> extends Relay<A, E> {
  constructor(
    private readonly caller: Waiter<A, E>,
    private readonly tap: (value: A) => A
  ) {
    super(caller, (exit) => {
      if (exit._tag === "Success") tap(exit.value)
      caller.settle(exit)
    })
  }

  override shares(work: Promising<A>): boolean {
    return this.caller.shares({ promise: () => work.promise().then(this.tap) })
  }
}

/** What one request remembers of one loader. A load under way is not in it, as the loader shares those already. */
export class Memo<K, V, E> {
  private readonly changes: Changes
  private values: Map<KeyId, Remembered<V>> | undefined = undefined

  constructor(private readonly core: LoaderCore<K, V, E>) {
    this.changes = (core.shared ?? core).changes ??= new Changes()
  }

  get label(): string {
    return this.core.label
  }

  join(key: K, waiter: Waiter<V, E | BatchError>): void {
    this.core.join(key, waiter, this)
  }

  hit(id: KeyId): Exit.Exit<V> | undefined {
    const known = this.values?.get(id)
    if (known === undefined || !this.changes.isUnchangedSince(known.version, id)) return undefined
    known.version = this.changes.version
    this.core.fetcher.count("hits")
    return known.exit
  }

  /** Asks the loader, and keeps the value unless the key has changed in the meantime. */
  fill(id: KeyId, partition: Partition, key: K, waiter: Waiter<V, E | BatchError>): void {
    const { version } = this.changes
    const keep = (value: V) => {
      if (this.changes.isUnchangedSince(version, id)) this.keep(id, value)
      return value
    }
    this.core.joinAs(id, partition, key, new Tap(waiter, keep))
  }

  keep(id: KeyId, value: V): void {
    ;(this.values ??= new Map()).set(id, { exit: Exit.succeed(value), version: this.changes.version })
  }
}

/** The memos of one `withMemo`, by loader. Unset once its effect has ended. */
interface Memos {
  byLoader: Map<object, object> | undefined
}

/** The calls of `withMemo` under way. With none, a load need not look in its fiber's context. */
let open = 0

export const withMemo = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const memos: Memos = { byLoader: new Map() }
    open++
    return Effect.onExitPrimitive(Effect.provideService(effect, CurrentMemos, memos), () => {
      open--
      memos.byLoader = undefined
      return undefined
    })
  })

/** The fiber's memo for a loader, if it is inside a `withMemo`. */
export const memoOf = <K, V, E>(
  fiber: Fiber.Fiber<unknown, unknown> | undefined,
  core: LoaderCore<K, V, E>
): Memo<K, V, E> | undefined => {
  // `withMemo` alone sets the reference.
  const byLoader = open === 0 ? undefined : (fiber?.getRef(CurrentMemos) as Memos | undefined)?.byLoader
  // Each loader's entry was made here, from that loader.
  return byLoader && (getOrCreate(byLoader, core, () => new Memo(core)) as Memo<K, V, E>)
}

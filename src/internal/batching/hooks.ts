import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Event } from "../../Batcher.ts"
import type { BatchError } from "../../Errors.ts"
import { Execution } from "../runtime/execution.ts"
import { DEFAULT_TIMEOUT } from "../limiting/core.ts"
import type { Entry } from "./batch.ts"
import type { Settings } from "./settings.ts"

interface Report<I, A, E> {
  readonly cause: Cause.Cause<E | BatchError>
  readonly entries: Array<Entry<I, A, E>>
}

/** What is left to run once a hook has returned. */
export const effectOfHook = (result: unknown): Effect.Effect<unknown, unknown> =>
  // The host has the hook's services: its type makes them requirements of whatever takes the hook.
  Effect.isEffect(result) ? (result as Effect.Effect<unknown, unknown>) : Effect.void

/** Calls `onError` and `onEvent`. A hook that fails or outlasts `timeout` is logged, and disturbs nothing else. */
export class Hooks<I, A, E> {
  /** Calls of `onError` that are owed or under way. */
  reporting = 0
  private owed: Map<unknown, Report<I, A, E>> | undefined = undefined

  constructor(private readonly settings: Settings<I, A, E>) {}

  emit(event: Event): void {
    const { onEvent } = this.settings
    if (onEvent !== undefined) this.call("onEvent", () => onEvent(event))
  }

  /** Notes a pushed item that failed. Items that failed with the same error are reported together. */
  owe(entry: Entry<I, A, E>, cause: Cause.Cause<E | BatchError>): void {
    const error = Cause.squash(cause)
    let report = (this.owed ??= new Map()).get(error)
    if (report === undefined) {
      this.owed.set(error, (report = { cause, entries: [] }))
      this.reporting++
    }
    report.entries.push(entry)
  }

  /** Calls `onError` for all that is owed, and `done` as each call ends. */
  report(done: (entries: Array<Entry<I, A, E>>) => void): void {
    const { host, label, onError } = this.settings
    const owed = this.owed
    this.owed = undefined
    owed?.forEach(({ cause, entries }) => {
      const items = entries.map((entry) => entry.item)
      const tell = onError ?? (() => host.log("Error", `${label}: ${entries.length} pushed items failed`, cause))
      this.call(
        "onError",
        () => tell(cause, items),
        () => {
          this.reporting--
          done(entries)
        }
      )
    })
  }

  private call(name: string, hook: () => unknown, done?: () => void): void {
    const { host, label, turns } = this.settings
    new Execution(host, `${label}, ${name}`, turns.timeout ?? DEFAULT_TIMEOUT, (exit) => {
      if (exit._tag === "Failure") host.log("Error", `${label}: ${name} failed`, exit.cause)
      done?.()
    }).start(() => effectOfHook(hook()))
  }
}

/** Warnings for answers of `run` that break no rule, and can hardly be what was meant. */
import * as Predicate from "effect/Predicate"
import type { Host } from "../runtime/host.ts"
import { isError } from "../support/errors.ts"
import { Failed, Later } from "./answers.ts"

/** The service whose `run` it is. */
export interface Owner {
  readonly host: Host
  readonly label: string
}

/** Kept for the process, as a service may be built for each request. Names are few. */
const given = new Set<string>()

export const warnOnce = ({ host, label }: Owner, kind: string, message: string): void => {
  if (given.has(kind + label)) return
  given.add(kind + label)
  host.log("Warn", `${label}: ${message}`)
}

const isOutcome = (value: unknown): boolean =>
  typeof value === "object" &&
  (isError(value) || value instanceof Failed || value instanceof Later || Predicate.isPromiseLike(value))

/** Warns, and gives true, if an answer that is not read by position has what only a slot may hold. */
export const warnOfSlots = (owner: Owner, noun: "Batcher" | "Loader", answer: unknown): boolean => {
  if (!Array.isArray(answer) || !answer.some(isOutcome)) return false
  const constructor = owner.host.callers === "fibers" ? `${noun}.make` : `create${noun}`
  const fault = "run gave an array with a failure or a promise in it, which fails no item and is not waited for"
  warnOnce(owner, "slots", `${fault}; to answer each item by position, use ${constructor}`)
  return true
}

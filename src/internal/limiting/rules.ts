/** The options that set limits. */
import {
  aCount,
  aCountOrZero,
  aDuration,
  aFunction,
  aPositiveDuration,
  nested,
  oneOf,
  oneOrMany,
  type Rule,
  ruleWhere,
  table
} from "../support/options.ts"
import { isAdaptive } from "./controller.ts"

export const DEFAULT_TIMEOUT = 60_000

const orAdaptive = ({ accepts, takes }: Rule): Rule =>
  ruleWhere(`${takes}, or adaptive()`, (value) => accepts(value) || isAdaptive(value))

const rateFields = { limit: aCount, per: aPositiveDuration }

/** One rate of calls, for those who take no other. */
export const aCallRate = nested(table(rateFields, "limit", "per"))

export const aNewConcurrency = orAdaptive(aCountOrZero)

export const limitRules = {
  concurrency: orAdaptive(aCount),
  rate: oneOrMany(table({ ...rateFields, unit: oneOf("calls", "items", "weight") }, "limit", "per")),
  gap: aDuration,
  timeout: aPositiveDuration,
  maxWait: aDuration
}

/** The one option for limits that a service may set beside a shared limiter, as it knows its own errors. */
export const retryAfterRule = { retryAfter: aFunction }

/** The rules for a queue's options. They are built on demand, so that a bundle with no queue holds none of them. */
import * as Predicate from "effect/Predicate"
import { batchRules } from "../batching/settings.ts"
import { aWindow, sendsEmptyBatches } from "../batching/window.ts"
import { aCallRate } from "../limiting/rules.ts"
import { aCodec, aSchema } from "../caching/codec.ts"
import {
  aCount,
  aDuration,
  aPositiveDuration,
  aString,
  millisOf,
  nested,
  oneOf,
  ruleWhere,
  table
} from "../support/options.ts"

const build = () => {
  const { closeTimeout, isolate, maxSize, onError, run, timeout } = batchRules
  const leasing = {
    maxSize,
    maxBytes: aCount,
    lease: ruleWhere(
      `${aPositiveDuration.takes}, that ends, so that a dead consumer's items come back`,
      (value) => aPositiveDuration.accepts(value) && millisOf(value) < Infinity
    ),
    maxAttempts: aCount,
    backoff: nested(table({ delay: aDuration, maxDelay: aDuration }))
  }
  const window = ruleWhere(
    `${aWindow.takes}, but no heartbeat`,
    (value) => aWindow.accepts(value) && !sendsEmptyBatches(value)
  )
  const wholeNumber = ruleWhere("a whole number from 0", (value) => Number.isSafeInteger(value) && Number(value) >= 0)
  const overflow = oneOf("wait", "fail")
  return {
    queue: table(
      { name: aString, schema: aSchema, codec: aCodec, maxSize, capacity: aCount, overflow, closeTimeout },
      "name"
    ),
    store: ruleWhere(
      "memoryQueueStore(), redisQueueStore(client) or a queue store of your own",
      Predicate.isObjectKeyword
    ),
    consume: table({ run, ...leasing, window, concurrency: aCount, rate: aCallRate, timeout, isolate, onError }, "run"),
    take: table({ ...leasing, wait: aDuration }),
    page: table({ offset: wholeNumber, limit: aCount, maxBytes: aCount }),
    wholeNumber,
    ids: ruleWhere(
      "an array or another iterable of ids",
      (value) => Predicate.isObjectKeyword(value) && Predicate.isIterable(value)
    )
  }
}

let built: ReturnType<typeof build> | undefined

export const queueRules = (): ReturnType<typeof build> => (built ??= build())

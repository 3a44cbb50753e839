// A member's side with this library: lone calls, or with `batching` a batcher, under a shared limiter.
import { createBatcher, createLimiter } from "effect-batchloader/promise"
import { redisLimitStore } from "effect-batchloader/redis"
import { connect } from "./connect.mjs"

const log = (line) => process.send({ log: line })
const logger = { info: log, warn: log, error: log }

export const open = async ({ batching, clientName, limits, storeOptions, url }, send) => {
  const { client, disconnect } = await connect(clientName, url)
  const store = redisLimitStore(client, storeOptions)
  const limiter = createLimiter({ name: "api", store, logger, retryAfter: (error) => error.wait, ...limits })
  const run = async (items) => (await send(items), items)
  const batcher = batching && createBatcher({ ...batching, limiter, run, weight: { of: (item) => item } })
  return {
    call: (weight) => (batcher ? batcher.submit(weight) : limiter.run(() => send([weight]), { weight })),
    close: async () => {
      await batcher?.close()
      await limiter.close()
      disconnect()
    }
  }
}

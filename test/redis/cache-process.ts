// A process with a loader on Redis, which cache-processes.slow.test.ts drives by messages.
import { createLoader } from "effect-batchloader/promise"
import { redisStore } from "effect-batchloader/redis"
import * as Schema from "effect/Schema"
import { Redis } from "ioredis"
import { createClient } from "redis"

const [url, clientName] = process.argv.slice(2)
const client = clientName === "ioredis" ? new Redis(url) : await createClient({ url }).connect()
const Row = Schema.Struct({ at: Schema.Date, big: Schema.BigInt })
const schema = Schema.Union([Row, Schema.Null, Schema.Number, Schema.Boolean, Schema.String])

/** The parent is the backend. */
const fetches = []
const run = (keys) => new Promise((resolve) => process.send({ fetch: fetches.push(resolve) - 1, keys }))

let store, loader
const commands = {
  open: async (options) => {
    await store?.close()
    store = redisStore(client, options)
    loader = createLoader({ name: "users", run, cache: { store, schema } })
  },
  hasCopy: (key) => store.namespace("users", { encode: String, decode: String }).peek(key) !== undefined,
  end: async () => {
    await store.close()
    await client.quit()
    setImmediate(() => process.disconnect())
  }
}

process.on("message", async ({ args, call, fetch, method, values }) => {
  if (fetch !== undefined) return fetches[fetch](values)
  process.send({ call, answer: await (commands[method] ?? loader[method])(...args) })
})
process.send({ call: 0 })

// A consumer that crash.slow.test.ts kills. It writes each step to a file at once, so the record survives a SIGKILL.
import { appendFileSync } from "node:fs"
import { setTimeout as pause } from "node:timers/promises"
import { createQueue, json } from "effect-batchloader/promise"
import { redisQueueStore } from "effect-batchloader/redis"
import { Redis } from "ioredis"
import { createClient } from "redis"

const { clientName, options, record, url } = JSON.parse(process.argv[2])
const client = clientName === "ioredis" ? new Redis(url) : createClient({ url, socket: { reconnectStrategy: 20 } })
client.on("error", () => {})
if (clientName !== "ioredis") await client.connect()

const queue = createQueue({ name: "jobs", codec: json, store: redisQueueStore(client) })
/** Once set, each batch waits for ever, and the parent is told that it does. */
let hangs = false

queue.consume({
  ...options,
  run: async (items, { deliveries }) => {
    const note = (step) => appendFileSync(record, `${JSON.stringify({ step, items, deliveries })}\n`)
    note("started")
    if (items.includes("poison")) process.kill(process.pid, "SIGKILL")
    await (hangs ? new Promise(() => process.send({ hanging: items })) : pause(5))
    note("handled")
  }
})

process.on("message", async (message) => {
  if (message === "hang") return void (hangs = true)
  await queue.close()
  await client.quit()
  process.disconnect()
})
process.send("ready")

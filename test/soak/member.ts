/** A process of the fleet: a cached loader, a producer, a consumer and a limiter. Its parent gives the orders, and is the backend. */
import { createLimiter, createLoader, createQueue, json } from "effect-batchloader/promise"
import { redisLimitStore, redisQueueStore, redisStore } from "effect-batchloader/redis"
import { machineTime } from "../support/fleet/auditor.mjs"
import { connect } from "../support/fleet/connect.mjs"
import { liveBytes } from "./heap.ts"

const { cacheTimeout, clientName, limits, local, maxAttempts, singleFlight, url } = JSON.parse(process.argv[2])

const ignore = () => {}
const { client, disconnect } = await connect(clientName, url)

// Outages are logged, and here they are the rule.
console.log = console.info = console.warn = console.error = ignore

let outbox = []
const tell = (message) => {
  if (outbox.push(message) > 1) return
  setImmediate(() => {
    if (process.connected) process.send(outbox)
    outbox = []
  })
}

const questions = new Map()
let asked = 0
/** The backend has a slot for each input, in which `refused` stands for an error. */
const ask = async (question: string, inputs: ReadonlyArray<unknown>) => {
  const slots = await new Promise((resolve) => {
    questions.set(++asked, resolve)
    tell({ id: asked, question, inputs })
  })
  return slots.map((slot) => (slot.refused ? new Error(slot.refused) : slot))
}

const store = redisStore(client, {
  timeout: cacheTimeout,
  local: local && { capacity: 500 },
  singleFlight: singleFlight && { wait: 400, poll: 10 }
})
const loader = createLoader({
  name: "rows",
  run: (keys) => ask("fetch", keys),
  maxSize: 20,
  cache: { store, codec: json, ttl: "1 minute" }
})
const queue = createQueue({ name: "jobs", codec: json, store: redisQueueStore(client, { timeout: 1000 }), maxSize: 20 })
queue.consume({
  run: (jobs, { deliveries }) =>
    ask(
      "deliver",
      jobs.map((job, at) => ({ job, ...deliveries[at] }))
    ),
  onError: ignore,
  concurrency: 3,
  lease: 1000,
  maxAttempts,
  backoff: { delay: 10, maxDelay: 40 }
})

const limiter = createLimiter({
  name: "api",
  store: redisLimitStore(client, { timeout: 1000 }),
  retryAfter: (error) => (error.message === "slow down" ? 100 : undefined),
  ...limits
})

const orders = {
  ...loader,
  offerAll: queue.offerAll,
  counts: queue.stats,
  deadLetters: queue.deadLetters,
  liveBytes,
  loadBriefly: (key, millis) => {
    const controller = new AbortController()
    setTimeout(() => controller.abort(new Error("left")), millis)
    return loader.load(key, { signal: controller.signal })
  },
  /** A caller with `patience` leaves if it has no turn by then. It never leaves a call that the backend is serving. */
  limited: (weight, patience) => {
    const waiting = new AbortController()
    const timer = typeof patience === "number" && setTimeout(() => waiting.abort(new Error("left")), patience)
    const call = async () => {
      clearTimeout(timer)
      const [slot] = await ask("serve", [{ weight, startedAt: machineTime() }])
      if (slot instanceof Error) throw slot
      return true
    }
    return limiter.run(call, { weight, signal: waiting.signal })
  },
  /** With nothing left open, the process must end by itself. */
  end: async () => {
    await Promise.all([queue.close(), loader.close(), limiter.close()])
    await store.close()
    disconnect()
    process.channel.unref()
  }
}

const obey = async ({ args, id, order }) => {
  try {
    tell({ id, value: await orders[order](...args) })
  } catch (error) {
    tell({ id, error: error.reason?._tag ?? error._tag ?? error.message })
  }
}

process.on("message", (messages) => {
  for (const message of messages) {
    if (message.order !== undefined) void obey(message)
    else {
      questions.get(message.id)(message.slots)
      questions.delete(message.id)
    }
  }
})
process.on("disconnect", () => process.exit(1))
process.send([])

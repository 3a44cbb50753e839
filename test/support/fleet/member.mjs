// One process of a fleet. It calls the auditor through a limiter, as its parent orders.
import { Agent, request } from "node:http"
import { machineTime } from "./auditor.mjs"

// `side` is a module like limited.mjs, whose `open` gives `{ call, close }`. `skew` sets all of this process's clocks wrong.
const settings = JSON.parse(process.argv[2])
const { auditorPort, member, side, skew = 0 } = settings

if (skew !== 0) {
  const [date, elapsed, nanos] = [Date.now, performance.now.bind(performance), process.hrtime.bigint.bind(null)]
  Date.now = () => date() + skew
  performance.now = () => elapsed() + Math.abs(skew)
  process.hrtime.bigint = () => nanos() + BigInt(Math.abs(skew)) * 1_000_000n
}

const agent = new Agent({ keepAlive: true })

/** One request, for items that are their own weights. */
const send = (takes, items) =>
  new Promise((resolve, reject) => {
    const weight = items.reduce((sum, item) => sum + item, 0)
    const headers = {
      "x-call": JSON.stringify({ member, takes, weight, items: items.length, startedAt: machineTime() })
    }
    request({ agent, headers, host: "127.0.0.1", port: auditorPort }, (response) =>
      response.resume().once("end", () => {
        if (response.statusCode === 204) resolve()
        else reject(Object.assign(new Error("429"), { wait: Number(response.headers["x-wait"]) }))
      })
    )
      .once("error", reject)
      .end()
  })

let takes = 0
const { open } = await (side === undefined ? import("./limited.mjs") : import(side))
const { call, close } = await open(settings, (items) => (takes === null ? undefined : send(takes, items)))

const outcomes = {}
let isStopped = false
let callers = []

const orders = {
  /** Opens this many connections to the auditor, past the limiter. */
  warmUp: (connections) => Promise.all(Array.from({ length: connections }, () => send(50, []))),
  /** Each of `callers` calls again and again. A call takes `takes` at the auditor; with `null` it sends nothing. */
  go: ({ weights = [1], ...load }) => {
    takes = load.takes
    isStopped = false
    callers = Array.from({ length: load.callers }, async (_, index) => {
      for (let turn = index; turn < index + (load.times ?? Infinity) && !isStopped; turn++) {
        const outcome = await call(weights[turn % weights.length]).then(
          () => "done",
          (error) => error.reason?._tag ?? error.message
        )
        outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
      }
    })
  },
  outcomes: () => outcomes,
  finish: () => Promise.all(callers).then(() => outcomes),
  /** With nothing left open, the process must end by itself. */
  end: async () => {
    isStopped = true
    await Promise.all(callers)
    await close()
    agent.destroy()
    process.channel.unref()
    return outcomes
  }
}

process.on("message", async ({ args, order }) => process.send({ answer: (await orders[order](...args)) ?? null }))
process.on("disconnect", () => process.exit(1))
process.send({ answer: null })

// A loopback backend that writes down every call, and the sums that judge a fleet by them.
import { once } from "node:events"
import { createServer } from "node:http"

const nanos = process.hrtime.bigint.bind(null)

/** Milliseconds on a clock that all of a machine's processes share, whatever they do to their own later. */
export const machineTime = () => Number(nanos()) / 1e6

/** `throttle(call)` may give the milliseconds of a 429's Retry-After. */
export const startAuditor = async () => {
  const auditor = { calls: [], open: new Set(), throttle: () => undefined }
  const server = createServer((request, response) => {
    const { takes, ...sent } = JSON.parse(request.headers["x-call"])
    const call = { ...sent, arrivedAt: machineTime(), beside: [...auditor.open].map(({ member }) => member) }
    auditor.calls.push(call)
    auditor.open.add(call)
    const retryAfter = auditor.throttle(call)
    const end = () => {
      clearTimeout(timer)
      call.endedAt ??= machineTime()
      auditor.open.delete(call)
    }
    const answer = () => {
      end()
      response.writeHead(retryAfter === undefined ? 204 : 429, { "x-wait": retryAfter ?? 0 }).end()
    }
    const timer = setTimeout(answer, retryAfter === undefined ? takes : 0)
    response.once("close", end)
  })
  server.keepAliveTimeout = 0
  await once(server.listen(0, "127.0.0.1"), "listening")
  const stop = () => new Promise((resolve) => server.close(resolve).closeAllConnections())
  return Object.assign(auditor, { port: server.address().port, stop })
}

export const total = (calls, unit = "calls") =>
  calls.reduce((sum, call) => sum + (unit === "calls" ? 1 : call[unit]), 0)

/** The most that any period of length `per` holds, by `startedAt` (the sender's stamp) or `arrivedAt`. */
export const busiestPeriod = (calls, { per, unit }, time) => {
  const sorted = calls.toSorted((a, b) => a[time] - b[time])
  let [most, inside, oldest] = [0, 0, 0]
  for (const call of sorted) {
    inside += total([call], unit)
    while (sorted[oldest][time] + per <= call[time]) inside -= total([sorted[oldest++]], unit)
    most = Math.max(most, inside)
  }
  return most
}

export const mostAtOnce = (calls) => calls.reduce((most, { beside }) => Math.max(most, beside.length + 1), 0)

export const between = (calls, from, to = Infinity) =>
  calls.filter(({ arrivedAt }) => arrivedAt >= from && arrivedAt < to)

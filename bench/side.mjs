// One side of one workload, in a process of its own. It runs a round each time that it is asked to.
import { serveParent } from "./support/child.mjs"
import { workloads } from "./workloads.mjs"

const [name, label, size, url, clock] = process.argv.slice(2)
const side = await workloads.find((workload) => workload.name === name).sides[label]({ size: Number(size), url })

const cpuNanos = ({ system, user } = process.cpuUsage()) => (system + user) * 1000
const now = clock === "cpu" ? cpuNanos : () => performance.now() * 1e6

/** Nanoseconds for each unit, unless the side measures something else. Only `run` is timed. */
const round = async () => {
  await side.prepare?.()
  if (side.measure) return side.measure()
  const start = now()
  const answers = await side.run()
  const nanos = now() - start
  await side.check(answers)
  return nanos / Number(size)
}

serveParent({ reply: round, close: side.close })

// Every side of every workload, and our time over the peer's wherever there is a target.
import { hasRedis, startRedis } from "../../test/support/redis-server.mjs"
import { measure } from "../measure.mjs"
import { chartOf } from "../support/chart.mjs"
import { figure, table, verdict } from "../support/format.mjs"

export default async (workloads, { profile, quick, side, write }) => {
  const effort = { launches: quick ? 1 : 5, warmUps: 4, rounds: 7 }
  const nodeFlags = profile ? [`--${profile}-prof`] : []
  const ratios = []
  const details = []
  for (const { measures = "ns", name, needsRedis, sides, size, targets = [], title, unit } of workloads) {
    const labels = Object.keys(sides).filter((label) => side?.includes(label) ?? true)
    if (needsRedis && !hasRedis()) {
      if (write) throw new Error("--write needs redis-server")
      console.error(`${name} is skipped, as redis-server is missing`)
      continue
    }
    const redis = needsRedis ? await startRedis() : undefined
    const measuring = measure({ name, labels, size, redisUrl: redis?.url, nodeFlags, ...effort })
    const results = await measuring.finally(() => redis?.stop())
    labels.forEach((label, index) => {
      const { high, low, median } = results[label]
      const heading = index === 0 ? `${title} (${measures}/${unit})` : ""
      details.push([heading, label, figure(median), `${figure(low)}–${figure(high)}`])
    })
    for (const { atMost, ours, peer } of targets) {
      if (!(ours in results && peer in results)) continue
      ratios.push({ title, against: `${ours} ÷ ${peer}`, ratio: results[ours].median / results[peer].median, atMost })
    }
  }
  const rowOf = ({ against, atMost, ratio, title }) => [
    title,
    against,
    ratio.toFixed(2),
    String(atMost),
    verdict(ratio, atMost)
  ]
  return {
    chart: chartOf(ratios),
    tables: {
      sides: table(["Workload", "Side", "Median", "Middle half"], details),
      ratios: table(["Workload", "Sides", "Ratio", "At most", "Target"], ratios.map(rowOf))
    }
  }
}

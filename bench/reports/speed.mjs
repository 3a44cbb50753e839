// Every side of every workload, and our time over the peer's.
import { measure } from "../measure.mjs"
import { ratioChart } from "../support/chart.mjs"
import { figure, table } from "../support/format.mjs"
import { withServer } from "../support/servers.mjs"

const USUAL = { launches: 3, warmUps: 3, rounds: 7 }

const labelsOf = ({ ratios, sides }, { quick, side }) => {
  const compared = quick ? ratios?.flatMap(({ ours, peer }) => [ours, peer]) : undefined
  return Object.keys(sides).filter((label) => (side ?? compared)?.includes(label) ?? true)
}

export default async (workloads, flags) => {
  const compared = []
  const details = []
  for (const workload of workloads) {
    const { measures = "ns", name, ratios = [], server, size, title, unit } = workload
    const labels = labelsOf(workload, flags)
    const effort = { ...USUAL, ...workload.effort, ...(flags.quick && { launches: 1 }) }
    const results = await withServer(server, flags.write, (url) =>
      measure({ name, labels, size, url, ...effort }, flags)
    )
    if (results === undefined) continue
    labels.forEach((label, index) => {
      const { count, high, low, median } = results[label]
      const heading = index === 0 ? `${title} (${measures}/${unit})` : ""
      details.push([heading, label, figure(median), `${figure(low)}–${figure(high)}`, String(count)])
    })
    for (const { ours, peer } of ratios) {
      if (!(ours in results && peer in results)) continue
      compared.push({ title, against: `${ours} ÷ ${peer}`, ratio: results[ours].median / results[peer].median })
    }
  }
  const rowOf = ({ against, ratio, title }) => [title, against, ratio.toFixed(2)]
  return {
    charts: { "performance.svg": ratioChart(compared) },
    tables: {
      sides: table(["Workload", "Side", "Median", "Middle half", "Rounds"], details),
      ratios: table(["Workload", "Sides", "Ratio"], compared.map(rowOf))
    }
  }
}

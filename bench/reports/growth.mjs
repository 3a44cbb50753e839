// How the cost of a key changes from a small backlog to a large one, beside the floor's own change.
import { measure } from "../measure.mjs"
import { OURS } from "../support/backend.mjs"
import { figure, table, verdict } from "../support/format.mjs"

export default async (workloads, { quick }) => {
  const rows = []
  for (const { floor, name, needsRedis, targets, title } of workloads) {
    if (floor === undefined || needsRedis) continue
    const labels = [OURS, floor, ...(targets ?? []).map(({ peer }) => peer)]
    const small = await measure({ name, labels, size: 10_000, launches: quick ? 1 : 3, warmUps: 20, rounds: 15 })
    const large = await measure({ name, labels, size: 1_000_000, launches: 1, warmUps: 1, rounds: quick ? 1 : 5 })
    const growthOf = (label) => large[label].median / small[label].median
    const atMost = 2 * growthOf(floor)
    for (const label of labels) {
      const judged = label === OURS ? [atMost.toFixed(2), verdict(growthOf(OURS), atMost)] : ["", ""]
      const costs = [small, large].map((results) => figure(results[label].median))
      rows.push([label === OURS ? title : "", label, ...costs, growthOf(label).toFixed(2), ...judged])
    }
  }
  const header = ["Workload", "Side", "ns/key at 10,000", "at 1,000,000", "Growth", "At most", "Target"]
  return { tables: { growth: table(header, rows) } }
}

// How the cost of a key changes from a small backlog to a large one, for us and for the side that `growth` names.
import { measure } from "../measure.mjs"
import { OURS } from "../support/backend.mjs"
import { figure, table } from "../support/format.mjs"

export default async (workloads, flags) => {
  const rows = []
  for (const { growth, name } of workloads) {
    if (growth === undefined) continue
    const labels = [OURS, growth.beside]
    const rounds = flags.quick ? 1 : growth.rounds
    const small = await measure({ name, labels, size: 10_000, launches: 1, warmUps: 15, rounds: 15 }, flags)
    const large = await measure({ name, labels, size: 1_000_000, launches: 1, warmUps: 0, rounds }, flags)
    for (const label of labels) {
      const [from, to] = [small[label].median, large[label].median]
      rows.push([label === OURS ? growth.title : "", label, figure(from), figure(to), (to / from).toFixed(1)])
    }
  }
  return { tables: { growth: table(["Workload", "Side", "ns/key at 10,000", "at 1,000,000", "Growth"], rows) } }
}

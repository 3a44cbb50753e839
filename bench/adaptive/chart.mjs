import { CAPACITIES, DURATION, STEP } from "./scenarios.mjs"

const [WIDTH, LEFT, RIGHT, TOP, PANEL, PLOT] = [900, 50, 250, 64, 160, 116]
const [TUNED, BEST, WORST, INK, FAINT] = ["#2a7ab9", "#3b8c4f", "#d9822b", "#222", "#666"]
const HIGHEST = 100

const xOf = (time) => (LEFT + (time / DURATION) * (WIDTH - LEFT - RIGHT)).toFixed(1)

const text = (x, y, words, attributes = "") => `<text x="${x}" y="${y}" ${attributes}>${words}</text>`

const note = ({ minute: { slowdown, used } }) => `${Math.round(used * 100)}% used, p95 ${slowdown.toFixed(1)}×`

const panel = ({ best, title, tuned, worst }, index) => {
  const top = TOP + index * PANEL + 16
  const bottom = top + PLOT
  const yOf = (limit) => Math.round(bottom - (Math.log(limit) / Math.log(HIGHEST)) * PLOT)
  const capacity = CAPACITIES.map((each, step) => `V${yOf(each)}H${xOf((step + 1) * STEP)}`).join("")
  const limits = tuned.limits
    .filter(({ limit }, at, all) => limit !== all[at - 1]?.limit)
    .map(({ limit, time }, at) => (at === 0 ? `M${xOf(time)} ${yOf(limit)}` : `H${xOf(time)}V${yOf(limit)}`))
  const fixed = ({ concurrency }, colour) =>
    `<path d="M${LEFT} ${yOf(concurrency)}H${xOf(DURATION)}" stroke="${colour}" stroke-width="1.5" stroke-dasharray="5 4"/>`
  const legend = (row, name, result, colour) => [
    text(WIDTH - RIGHT + 20, top + 14 + row * 38, name, `fill="${colour}" font-weight="bold"`),
    text(WIDTH - RIGHT + 20, top + 30 + row * 38, note(result))
  ]
  return [
    text(LEFT, top - 4, title, 'font-weight="bold"'),
    `<path d="M${LEFT} ${bottom}${capacity}V${bottom}z" fill="#e6e6e6"/>`,
    ...[1, 4, 8, 32, 64].map((limit) =>
      text(LEFT - 6, yOf(limit) + 4, limit, `text-anchor="end" font-size="11" fill="${FAINT}"`)
    ),
    ...[0, 1, 2, 3].map((step) =>
      text(
        xOf(step * STEP),
        bottom + 13,
        `${(step * STEP) / 1000} s`,
        `text-anchor="middle" font-size="11" fill="${FAINT}"`
      )
    ),
    fixed(best, BEST),
    fixed(worst, WORST),
    `<path d="${limits.join("")}H${xOf(DURATION)}" fill="none" stroke="${TUNED}" stroke-width="1.5"/>`,
    ...legend(0, "adaptive()", tuned, TUNED),
    ...legend(1, `Best fixed: ${best.concurrency}`, best, BEST),
    ...legend(2, `Worst fixed: ${worst.concurrency}`, worst, WORST)
  ]
}

/** An SVG with a panel for each `{ title, tuned, best, worst }`. */
export const chartOf = (results) =>
  `${[
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${TOP + results.length * PANEL}" font-family="sans-serif" font-size="13" fill="${INK}">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(16, 24, "The limit over time", 'font-size="16" font-weight="bold"'),
    text(
      16,
      44,
      "Calls at once, on a log scale. Grey is the backend's capacity. The short dips are probes. The figures are for the worst minute.",
      `fill="${FAINT}"`
    ),
    ...results.flatMap(panel),
    "</svg>"
  ].join("\n")}\n`

const [WIDTH, LEFT, RIGHT, TOP, ROW] = [900, 470, 50, 56, 38]
const [MET, MISSED, INK, FAINT] = ["#2a7ab9", "#d9822b", "#222", "#666"]

const text = (x, y, words, attributes = "") =>
  `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${words.replaceAll("`", "").replaceAll("&", "&amp;").replaceAll("<", "&lt;")}</text>`

/** An SVG with a bar for each `{ title, against, ratio, atMost }`. */
export const chartOf = (rows) => {
  const longest = Math.max(1, ...rows.flatMap(({ atMost, ratio }) => [atMost, ratio]))
  const xOf = (ratio) => LEFT + (ratio / longest) * (WIDTH - LEFT - RIGHT)
  const bottom = TOP + rows.length * ROW
  const bar = ({ against, atMost, ratio, title }, index) => {
    const y = TOP + index * ROW
    const width = (xOf(ratio) - LEFT).toFixed(1)
    return [
      text(LEFT - 10, y + 14, title, 'text-anchor="end"'),
      text(LEFT - 10, y + 28, against, `text-anchor="end" font-size="11" fill="${FAINT}"`),
      `<rect x="${LEFT}" y="${y + 7}" width="${width}" height="20" fill="${ratio <= atMost ? MET : MISSED}"/>`,
      `<path d="M${xOf(atMost).toFixed(1)} ${y + 3}v28" stroke="${INK}" stroke-width="2"/>`,
      text(xOf(Math.max(ratio, atMost)) + 6, y + 22, ratio.toFixed(2))
    ]
  }
  return `${[
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 28}" font-family="sans-serif" font-size="13" fill="${INK}">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(16, 24, "Our time ÷ the peer's: shorter is better", 'font-size="16" font-weight="bold"'),
    text(16, 42, "The black mark is the target. Blue bars meet it and orange bars miss it.", `fill="${FAINT}"`),
    `<path d="M${xOf(1).toFixed(1)} ${TOP}V${bottom + 4}" stroke="#999" stroke-dasharray="3 3"/>`,
    text(xOf(1), bottom + 18, "as fast as the peer", `text-anchor="middle" font-size="11" fill="${FAINT}"`),
    ...rows.flatMap(bar),
    "</svg>"
  ].join("\n")}\n`
}

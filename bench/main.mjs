// npm run bench -- [report or workload …] [--quick] [--side label] [--cpu-time] [--profile cpu|heap] [--write]
import { execSync } from "node:child_process"
import { readFileSync, writeFileSync } from "node:fs"
import { availableParallelism, cpus, totalmem } from "node:os"
import { parseArgs } from "node:util"
import { workloads } from "./workloads.mjs"

const PAGE = "docs/performance.md"
const REPORTS = ["http", "speed", "growth", "backpressure", "size"]

const { positionals, values: flags } = parseArgs({
  allowPositionals: true,
  options: {
    quick: { type: "boolean" },
    side: { type: "string", multiple: true },
    "cpu-time": { type: "boolean" },
    profile: { type: "string" },
    write: { type: "boolean" }
  }
})

const refuse = (message) => {
  console.error(message)
  process.exit(2)
}

const choices = [...new Set([...REPORTS, ...workloads.flatMap(({ file, name }) => [file, name])])]
const unknown = positionals.find((name) => !choices.includes(name))
if (unknown !== undefined) refuse(`There is no benchmark ${unknown}. There are: ${choices.join(", ")}`)
const named = workloads.filter(({ file, name }) => positionals.includes(file) || positionals.includes(name))
if (flags.write && (named.length > 0 || Object.keys(flags).length > 1)) {
  refuse("--write records whole reports alone: leave out workloads and the other options")
}

const asked = REPORTS.filter((name) => positionals.includes(name))
const reports = asked.length > 0 ? asked : named.length > 0 ? ["speed"] : REPORTS

/** Replaces what stands between `<!-- name -->` and the next `<!-- end -->`. */
const record = (name, text) => {
  const place = new RegExp(`(?<=<!-- ${name} -->).*?(?=<!-- end -->)`, "s")
  const page = readFileSync(PAGE, "utf8")
  if (!place.test(page)) refuse(`${PAGE} has no place for ${name}`)
  writeFileSync(
    PAGE,
    page.replace(place, () => `\n\n${text}\n\n`)
  )
}

const machine =
  `${cpus()[0]?.model.trim()}, ${availableParallelism()} cores, ${Math.round(totalmem() / 2 ** 30)} GiB; ` +
  `${process.platform} ${process.arch}; Node ${process.versions.node}.`

console.log(machine)
for (const name of reports) {
  const { default: report } = await import(`./reports/${name}.mjs`)
  const start = performance.now()
  const { charts = {}, tables } = await report(named.length > 0 ? named : workloads, flags)
  for (const text of Object.values(tables)) console.log(`\n${text}`)
  console.log(`\n${name} took ${Math.round((performance.now() - start) / 1000)} s`)
  if (!flags.write) continue
  for (const [place, text] of Object.entries({ ...tables, machine })) record(place, text)
  for (const [file, chart] of Object.entries(charts)) writeFileSync(`docs/${file}`, chart)
}
if (flags.write) execSync(`npx oxfmt ${PAGE}`)

// npm run bench -- [workload or report …] [--quick] [--side label] [--profile cpu|heap] [--write]
import { readdirSync } from "node:fs"
import { parseArgs } from "node:util"
import { hasRedis, startRedis } from "../test/support/redis-server.mjs"
import { measure } from "./measure.mjs"

const { positionals, values: flags } = parseArgs({
  allowPositionals: true,
  options: {
    quick: { type: "boolean" },
    side: { type: "string", multiple: true },
    profile: { type: "string" },
    write: { type: "boolean" }
  }
})
const effort = flags.quick ? { launches: 1, warmUps: 3, rounds: 7 } : { launches: 3, warmUps: 4, rounds: 7 }
const names = readdirSync(new URL("./workloads", import.meta.url)).map((file) => file.replace(".mjs", ""))
for (const name of positionals.length > 0 ? positionals : names) {
  const { default: workload } = await import(`./workloads/${name}.mjs`)
  if (workload.needsRedis && !hasRedis()) continue
  const redis = workload.needsRedis ? await startRedis() : undefined
  const nodeFlags = flags.profile ? [`--${flags.profile}-prof`] : []
  const labels = flags.side ?? Object.keys(workload.sides)
  const sides = await measure({ name, labels, size: workload.size, redisUrl: redis?.url, nodeFlags, ...effort })
  await redis?.stop()
  console.log(workload.title)
  for (const [label, { high, low, median }] of Object.entries(sides))
    console.log(`  ${label}: ${median.toFixed(0)} (${low.toFixed(0)}–${high.toFixed(0)})`)
  for (const { atMost, ours, peer } of workload.targets ?? []) {
    if (sides[ours] && sides[peer])
      console.log(`  ${ours} ÷ ${peer} = ${(sides[ours].median / sides[peer].median).toFixed(2)}, target ${atMost}`)
  }
}

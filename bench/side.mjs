// One side of one workload, in a process of its own. It runs a round each time that it is asked to.
const [name, label, size, redisUrl] = process.argv.slice(2)
const { default: workload } = await import(`./workloads/${name}.mjs`)
const side = await workload.sides[label]({ size: Number(size), redisUrl })

/** Nanoseconds for each unit, unless the side measures something else. Only `run` is timed. */
const round = async () => {
  await side.prepare?.()
  if (side.measure) return side.measure()
  const start = process.hrtime.bigint()
  const answers = await side.run()
  const nanos = Number(process.hrtime.bigint() - start)
  await side.check(answers)
  return nanos / Number(size)
}

process.on("message", async (message) => {
  if (message === "round") return process.send(await round())
  await side.close?.()
  process.exit(0)
})
process.send("ready")

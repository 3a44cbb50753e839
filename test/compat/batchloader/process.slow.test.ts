// Every limit in these programs is an hour, so a timer that holds the process makes the test time out.
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { expect, it } from "vitest"

const printed = async (unrefTimeouts, body) => {
  const program = `
    import * as compat from "effect-batchloader/batchloader"
    const HOUR = 3_600_000
    const options = { timeoutMs: HOUR, maxWaitingTimeMs: HOUR, concurrencyLimit: 1, unrefTimeouts: ${unrefTimeouts} }
    const useAll = (fn, gatherMs, cache) => {
      const batching = { ...options, maxBatchSize: 2, batchTimeMs: gatherMs }
      const loader = new compat.BatchLoader(fn, { ...batching, cache })
      const aggregator = new compat.BatchAggregator(fn, batching)
      const deduplicator = new compat.Deduplicator(fn, { ...options, getKey: String })
      const keeper = new compat.LimitedTimekeeper({ ...options, runMs: gatherMs, initialDataFactory: Array, runner: fn })
      const calls = [1, 2, 3, 4, 5].flatMap((n) => {
        keeper.run()
        return [loader.load(n), aggregator.load(n), deduplicator.call(n), keeper.wait(keeper.current())]
      })
      const outcomes = Promise.allSettled(calls).then((all) => [...new Set(all.map((one) => one.reason?.name ?? "ok"))])
      return { outcomes, clear: () => [loader, aggregator, deduplicator, keeper].forEach((one) => one.clear()) }
    }
    const never = () => new Promise(() => {})
    ${body}`
  const args = ["--import", "tsx", "--input-type=module", "--eval", program]
  return (await promisify(execFile)(process.execPath, args, { timeout: 25_000 })).stdout.trim().split("\n")
}

it("a process lives while work is pending, and exits by itself once that is done or cleared", async () => {
  const body = `
    console.log(...(await useAll((input) => input, 20, new compat.MapCache()).outcomes))
    const stuck = useAll(never, HOUR)
    await new Promise(setImmediate)
    stuck.clear()
    console.log(...(await stuck.outcomes))`
  expect(await printed(false, body)).toEqual(["ok", "SilentAbortError"])
})

it("with unrefTimeouts it exits while work gathers, waits, runs or reads the cache", async () => {
  const body = `
    let calls = 0
    for (const cache of [undefined, Object.assign(new compat.MapCache(), { get: never })]) {
      useAll(() => (calls++, never()), HOUR, cache).outcomes.then(() => console.log("settled"))
    }
    process.on("exit", () => console.log(calls, "calls under way"))`
  expect(await printed(true, body)).toEqual(["15 calls under way"])
})

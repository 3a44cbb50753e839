/** `npm run example:embeddings [-- --no-rate] [-- --processes 4]`: embeds 20,000 texts as fast as an API's quota allows. */
import { createLimiter } from "effect-batchloader/promise"
import { parseArgs } from "node:util"
import { QUOTA, startApi } from "./api.ts"
import { embedAll, limitsOf } from "./client.ts"
import { embedInProcesses } from "./fleet.ts"
import { textOf, TOTAL } from "./texts.ts"

const { values } = parseArgs({
  options: { "no-rate": { type: "boolean", default: false }, processes: { type: "string", default: "1" } }
})
const processes = Number(values.processes)
if (!Number.isInteger(processes) || processes < 1) {
  console.error(`--processes takes a whole number from 1, but got ${values.processes}`)
  process.exit(2)
}
const knowsQuota = !values["no-rate"]

const show = (count: number) => count.toLocaleString("en-US")
const percent = (share: number) => `${Math.round(share * 100)}%`

const api = await startApi()
const texts = Array.from({ length: TOTAL }, (_, index) => textOf(index))
let done = 0

const showProgress = () => {
  const line = `${show(done).padStart(6)} of ${show(TOTAL)} texts, ${api.usage().refused} refused`
  process.stdout.write(process.stdout.isTTY ? `\r${line}` : `${line}\n`)
}

console.log(
  `The API takes ${QUOTA.requests} requests and ${show(QUOTA.tokens)} tokens in any ${show(QUOTA.millis)} ms.`
)
const progress = setInterval(showProgress, process.stdout.isTTY ? 100 : 1000)
try {
  if (processes === 1) await embedAll(api.url, createLimiter(limitsOf(knowsQuota)), texts, () => done++)
  else await embedInProcesses(processes, { apiUrl: api.url, knowsQuota }, texts, () => done++)
} finally {
  clearInterval(progress)
  api.close()
}
showProgress()

const { periods, refused, requests, tokens } = api.usage()
const once = texts.filter((text) => api.timesEmbedded.get(text) === 1).length
console.log(`
Embedded exactly once: ${show(once)} of ${show(TOTAL)} texts, in ${periods} periods
Tokens:   ${show(tokens)}, ${percent(tokens / (QUOTA.tokens * periods))} of the quota
Requests: ${show(requests)}, ${percent(requests / (QUOTA.requests * periods))} of the quota
429s:     ${refused}`)
if (once !== TOTAL) process.exitCode = 1

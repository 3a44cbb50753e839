// The quota used and the 429s drawn depend on the machine's load. test/limiting/rates.test.ts checks them in virtual time.
import { execFile } from "node:child_process"
import { mkdtempSync, readdirSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { promisify } from "node:util"
import { describe, expect, it, onTestFinished } from "vitest"
import { QUOTA, startApi, vectorOf } from "../../examples/embeddings/api.ts"
import { textOf, tokensIn, TOTAL } from "../../examples/embeddings/texts.ts"
import { hasRedis } from "../support/redis-server.mjs"

const ALL_TOKENS = Array.from({ length: TOTAL }, (_, index) => tokensIn(textOf(index))).reduce((a, b) => a + b)

const launch = (args, env = {}) =>
  promisify(execFile)(process.execPath, ["--import", "tsx", "examples/embeddings/main.ts", ...args], {
    env: { ...process.env, ...env }
  })

/** Runs the example to a good end, and gives the 429s that it drew. */
const refusalsOf = async (args, env?) => {
  const { stdout } = await launch(args, env)
  const number = (pattern) => Number(stdout.match(pattern)[1].replaceAll(",", ""))
  expect(stdout.match(/of 20,000 texts, \d+ refused/g).length).toBeGreaterThan(5)
  expect(stdout).toMatch(/^20,000 of 20,000 texts/m)
  expect(stdout).toContain("Embedded exactly once: 20,000 of 20,000")
  expect(number(/Tokens: +([\d,]+)/)).toBe(ALL_TOKENS)
  expect(number(/Tokens: .* (\d+)% of the quota/)).toBeLessThanOrEqual(100)
  return number(/429s: +(\d+)/)
}

describe.concurrent("the embeddings example", { timeout: 180_000 }, () => {
  it("embeds every text once", () => refusalsOf([]))

  it("does so through its 429s when it does not know the quota", async () => {
    expect(await refusalsOf(["--no-rate"])).toBeGreaterThan(0)
  })

  it.skipIf(!hasRedis())("does so from three processes, and leaves no Redis behind", async (test) => {
    const folder = mkdtempSync(join(tmpdir(), "fleet-"))
    test.onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
    await refusalsOf(["--processes", "3"], { TMPDIR: folder })
    expect(readdirSync(folder).filter((name) => name.startsWith("embeddings-"))).toEqual([])
  })

  it("refuses a number of processes that is none", async () => {
    await expect(launch(["--processes", "many"])).rejects.toMatchObject({
      code: 2,
      stderr: expect.stringContaining("--processes takes a whole number")
    })
  })
})

it("the API refuses what is over its quota, and says when to come back", async () => {
  const api = await startApi()
  onTestFinished(api.close)
  const post = (text) => fetch(api.url, { method: "POST", body: JSON.stringify([text]) })
  const half = "x".repeat(QUOTA.tokens * 2 + 4)
  const [taken, refused] = (await Promise.all([post(half), post(half)])).toSorted((a, b) => a.status - b.status)
  expect(await taken.json()).toEqual([vectorOf(half)])
  expect(refused.status).toBe(429)
  expect(Number(refused.headers.get("retry-after"))).toBeGreaterThan(0)
  expect(api.timesEmbedded.get(half)).toBe(1)
})

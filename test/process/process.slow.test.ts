import { execFile } from "node:child_process"
import { mkdirSync, mkdtempSync, rmSync } from "node:fs"
import { join } from "node:path"
import { promisify } from "node:util"
import { queryObjects } from "node:v8"
import { Cache, Window } from "effect-batchloader"
import { build } from "esbuild"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import { faces, slowStore } from "./faces.mjs"
import { settle } from "../support/promise.ts"

// Under node_modules, so that the programs find Effect, which is not bundled.
mkdirSync("node_modules/.cache", { recursive: true })
const folder = mkdtempSync("node_modules/.cache/process-")
afterAll(() => rmSync(folder, { recursive: true }))

beforeAll(() =>
  build({
    entryPoints: ["at-rest", "bare", "pending"].map((name) => `test/process/${name}.mjs`),
    outdir: folder,
    outExtension: { ".js": ".mjs" },
    bundle: true,
    splitting: true,
    format: "esm",
    external: ["effect"]
  })
)

/** Runs a program until it exits by itself, and gives its lines. Any other end is an error, which holds its output. */
const linesOf = async (program, ...args) => {
  const file = join(folder, `${program}.mjs`)
  const { stdout } = await promisify(execFile)(process.execPath, [file, ...args], { timeout: 25_000 }).catch(
    (error) => {
      throw new Error(`${program} ended with ${error.signal ?? error.code}:\n${error.stdout}${error.stderr}`)
    }
  )
  return stdout.trim().split("\n")
}

it("imports and batches with no process and no setImmediate", async () => {
  const batched = { answers: [10, 20, 10], calls: [[1, 2]] }
  expect(JSON.parse((await linesOf("bare"))[0])).toEqual({
    globals: ["undefined", "undefined"],
    Effect: batched,
    Promise: batched,
    dataloader: batched
  })
})

describe.each(Object.entries(faces))("the %s face", (kind, face) => {
  it("lets a process exit at rest, with nothing closed", async () => {
    expect(JSON.parse((await linesOf("at-rest", kind)).at(-1))).toEqual({ cases: 59, leaks: [] })
  })

  it("keeps a process alive while work is pending", async () => {
    expect(await linesOf("pending", kind)).toHaveLength(12)
  })

  /** Uses a loader and forgets it. Its `run` lives for as long as it does. */
  const used = async (options, store?) => {
    const run = async (keys) => keys.map(String)
    const loader = face.loader({ name: "numbers", ...options, run }, store)
    await loader.loadMany([1, 2], { signal: lasting.signal })
    await loader.invalidate(1)
    return { loader, run: new WeakRef(run) }
  }
  const lasting = new AbortController()
  const isCollected = async (reference) => {
    for (let round = 0; round < 5; round++) {
      await settle()
      globalThis.gc()
    }
    return reference.deref() === undefined
  }

  const cache = { ttl: "1 hour", errorTtl: "1 hour" }
  const shared = {
    "nothing shared": [{}],
    "an interval window": [{ window: Window.interval(1) }],
    "a cache of its own": [{ cache }],
    "a shared memory store": [{ cache }, Cache.memory()],
    "a shared Map": [{ cache }, new Map()],
    "a shared slow store": [{ cache }, Cache.adapter(slowStore())],
    "a shared limiter": [{ limiter: face.limiter({ concurrency: 1, rate: { limit: 999, per: "1 hour" } }) }]
  }
  it.each(Object.keys(shared))("lets an unclosed loader be collected, with %s", async (title) => {
    const run = await used(...shared[title]).then((both) => both.run)
    expect(await isCollected(run)).toBe(true)
  })

  it("leaves no table of a forgotten loader in a shared store or limiter", async () => {
    const [{ limiter }] = shared["a shared limiter"]
    const mapsAfter = async (loaders) => {
      for (const store of [shared["a shared memory store"][1], shared["a shared slow store"][1]]) {
        for (let count = 0; count < loaders; count++) await used({ cache, limiter }, store)
      }
      await settle()
      return queryObjects(Map)
    }
    const before = await mapsAfter(1)
    expect((await mapsAfter(100)) - before).toBeLessThan(50)
  })

  it("keeps the run of a loader that is still held", async () => {
    const { loader, run } = await used({})
    expect([await isCollected(run), await loader.load(3)]).toEqual([false, "3"])
  })
})

// Each test runs the example as a process, then opens the database that it left behind and reads the rows itself.
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { PGlite } from "@electric-sql/pglite"
import { describe, expect, it, onTestFinished } from "vitest"
import { readings } from "../../examples/bulk-insert/readings.ts"

const BAD_IDS = [12_345, 50_000, 87_654]
const WITH_NPM = ["npm", "run", "example:bulk-insert", "--"]
const WITH_NODE = [process.execPath, "--import", "tsx", "examples/bulk-insert/main.ts"]

const newFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "bulk-insert-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Starts the example in a process group of its own, as a shell does. */
const launch = ([command, ...args], folder = newFolder()) => {
  const child = spawn(command, [...args, folder], { detached: true, stdio: ["ignore", "pipe", "inherit"] })
  let output = ""
  let isRunning = true
  child.stdout.setEncoding("utf8").on("data", (text) => (output += text))
  const ended = once(child, "close").finally(() => (isRunning = false))
  const signalGroup = (signal) => process.kill(-Number(child.pid), signal)
  onTestFinished(() => {
    if (isRunning) signalGroup("SIGKILL")
  })
  return {
    signal: (signal) => child.kill(signal),
    signalGroup,
    folder,
    ended,
    output: () => output,
    numbers: (pattern) => [...output.matchAll(pattern)].map(([, digits]) => Number(digits.replaceAll(",", ""))),
    printed: async (text) => {
      while (isRunning && !output.includes(text)) await Promise.race([once(child.stdout, "data"), ended])
      expect(output).toContain(text)
    }
  }
}

/** The table holds the first `count` readings, value for value, but for the bad ones, which were each reported once. */
const expectFirstRows = async (example, count) => {
  const postgres = await PGlite.create(example.folder)
  const { rows } = await postgres.query("select id, sensor, humidity from readings order by id")
  await postgres.close()
  const good = [...readings()].filter(({ id }) => id <= count && !BAD_IDS.includes(id))
  expect(rows.length).toBe(good.length)
  expect(rows.find((row, index) => JSON.stringify(row) !== JSON.stringify(good[index]))).toBeUndefined()
  expect(example.numbers(/✗ row ([\d,]+): .* violates/g)).toEqual(BAD_IDS.filter((id) => id <= count))
}

/** The example was stopped midway with rows still waiting, and all that it had accepted by then is there. */
const expectNothingLost = async (example) => {
  const [accepted] = example.numbers(/^([\d,]+) accepted:/gm)
  expect(example.numbers(/once ([\d,]+) waiting rows/g)[0]).toBeGreaterThan(1000)
  expect(accepted).toBeGreaterThanOrEqual(Math.max(...example.numbers(/([\d,]+) rows accepted/g)))
  expect(accepted).toBeLessThan(100_000)
  await expectFirstRows(example, accepted)
}

describe("the bulk insert", { timeout: 180_000 }, () => {
  it("lands all rows but the three bad ones, which it reports", async () => {
    const example = launch(WITH_NPM)
    expect(await example.ended).toEqual([0, null])
    await expectFirstRows(example, 100_000)
    expect(example.output()).toContain("100,000 accepted: 99,997 in the table, 3 reported, 0 lost.")
  })

  // At 20,000 the first bad row is accepted and still waits, so closing has to isolate it too.
  it("loses no accepted row on SIGINT, nor on a second one while it finishes", async () => {
    const example = launch(WITH_NODE)
    await example.printed("20,000 rows accepted")
    example.signal("SIGINT")
    await example.printed("Stopping")
    example.signal("SIGINT")
    expect(await example.ended).toEqual([130, null])
    await expectNothingLost(example)
  })

  it("loses no accepted row when a terminal sends SIGINT to npm's whole process group", async () => {
    const example = launch(WITH_NPM)
    await example.printed("20,000 rows accepted")
    example.signalGroup("SIGINT")
    await example.ended
    await expectNothingLost(example)
  })

  it("leaves a folder that is in use alone", async () => {
    const folder = newFolder()
    writeFileSync(join(folder, "notes.txt"), "")
    const example = launch(WITH_NODE, folder)
    expect(await example.ended).toEqual([1, null])
    expect(example.output()).toContain("is not empty; name a new folder")
    expect(readdirSync(folder)).toEqual(["notes.txt"])
  })
})

import { mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { beforeAll, describe, expect, it } from "vitest"
import { readDeclarations, readPublicApi } from "../scripts/public-api.mjs"

describe("the public API", () => {
  let api
  beforeAll(() => void (api = readPublicApi()), 120_000)

  it("is what api-report.txt says; if the change is meant, `npm run api` records it", () => {
    expect(api.report).toBe(readFileSync("api-report.txt", "utf8"))
  })

  it("has a doc comment on every export", () => expect(api.undocumented).toEqual([]))

  it("holds no any", () => expect(api.withAny).toEqual([]))
})

it("the report follows re-exports and hidden types, and finds a missing comment and an any", ({ onTestFinished }) => {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "api-sample-")))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const file = join(folder, "index.d.ts")
  writeFileSync(file, 'export * as Inner from "./inner.js"\nexport declare const bare: "any"')
  writeFileSync(
    join(folder, "inner.d.ts"),
    "type Hidden = Array<any>\n/** Takes any list. */\nexport declare const told: Hidden\nexport {}"
  )
  const { report, undocumented, withAny } = readDeclarations([{ entry: "sample", file }], folder)
  expect(report).toContain("## Inner.told\nconst told: Hidden\n")
  expect([undocumented, withAny]).toEqual([["bare in sample"], ["Hidden in inner.d.ts"]])
})

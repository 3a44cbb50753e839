import { spawnSync } from "node:child_process"
import { expect, it } from "vitest"

it("types are inferred, and wrong programs do not compile", { timeout: 120_000 }, () => {
  const { status, stdout } = spawnSync("npx", ["tsc", "-p", "test/types"], { encoding: "utf8" })
  expect([stdout, status]).toEqual(["", 0])
})

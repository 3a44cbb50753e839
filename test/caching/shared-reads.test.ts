// The callers of one read of the store hear of it one by one, and none may be left behind.
import { describe, expect, it } from "vitest"
import { range } from "../support/effect.ts"
import { outcome } from "../support/promise.ts"
import { FACES, virtualTime } from "../support/requests.ts"

describe.each(FACES)("%s: twenty loads that share a read of the store", (_, face) => {
  it("share one fetch, however soon it fails, and a flush waits for them all", async () => {
    const time = virtualTime()
    let runs = 0
    const run = () => {
      throw `run ${++runs}`
    }
    const loader = face.createLoader({ name: "keys", cache: { store: new Map() }, window: face.Window.manual, run })
    const loads = Promise.all(range(20).map(() => outcome(loader.load(1))))
    await time.finish(loader.flush())
    expect(await time.finish(loads, 0)).toEqual(range(20).map(() => ({ error: "run 1" })))
  })
})

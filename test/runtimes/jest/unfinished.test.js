// Run twice in one process. Each run ends with work under way, which goes on while the next one waits.
const { BatchLoader } = require("effect-batchloader/batchloader")
const { createLoader } = require("effect-batchloader/promise")

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))

test("outlasts what an earlier file left", () => sleep(1000))

test("leaves one load in its window, and one in its batch", async () => {
  const run = jest.fn((ids) => sleep(300).then(() => ids))
  void createLoader({ run, window: 500 }).load(1)
  void new BatchLoader(run, { batchTimeMs: 500 }).load(1)
  await new Promise((started) => void createLoader({ run: (ids) => (started(), run(ids)) }).load(1))
  expect(run).toHaveBeenCalled()
})

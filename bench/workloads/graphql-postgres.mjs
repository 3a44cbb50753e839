// The blog with no HTTP: 50 requests start together, and the next 50 when all are answered.
import assert from "node:assert/strict"
import { openApi } from "../blog/api.mjs"
import { PER_REQUEST, SHARED, ways } from "../blog/loaders.mjs"
import { requestsOf } from "../blog/requests.mjs"

const AT_ONCE = 50

const side =
  (way) =>
  async ({ size, url }) => {
    const { answer, close } = await openApi(way, url)
    const requests = requestsOf(size)
    return {
      run: async () => {
        const answers = []
        while (answers.length < size) {
          const wave = requests.slice(answers.length, answers.length + AT_ONCE)
          answers.push(...(await Promise.all(wave.map(({ body, viewer }) => answer(viewer, body)))))
        }
        return answers
      },
      check: (answers) => requests.forEach(({ expected }, index) => assert.equal(answers[index], expected)),
      close
    }
  }

export default {
  title: `GraphQL on Postgres with no HTTP, ${AT_ONCE} requests at once`,
  unit: "request",
  size: 400,
  server: "Postgres",
  effort: { launches: 2, warmUps: 6 },
  ratios: [PER_REQUEST, SHARED].map((ours) => ({ ours, peer: "dataloader" })),
  sides: Object.fromEntries(Object.keys(ways).map((way) => [way, side(way)]))
}

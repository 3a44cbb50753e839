// The blog with no HTTP: 50 requests start together, and the next 50 when all are answered.
import assert from "node:assert/strict"
import { openApi } from "../blog/api.mjs"
import { PER_REQUEST, SHARED } from "../blog/loaders.mjs"
import { pages, requestsOf } from "../blog/requests.mjs"
import { inTurn } from "../support/backend.mjs"

const AT_ONCE = 50

const side =
  (way, among) =>
  async ({ size, url }) => {
    const { answer, close } = await openApi(way, url)
    const requests = requestsOf(size, among)
    return {
      run: () => inTurn(requests, AT_ONCE, (wave) => Promise.all(wave.map(({ body, viewer }) => answer(viewer, body)))),
      check: (answers) => requests.forEach(({ expected }, index) => assert.equal(answers[index], expected)),
      close
    }
  }

const serving = (name, what, among) => ({
  name,
  title: `GraphQL on Postgres, ${AT_ONCE} requests in step, ${what}`,
  unit: "request",
  size: 400,
  server: "Postgres",
  effort: { launches: 2, warmUps: 6 },
  ratios: [PER_REQUEST, SHARED].map((way) => ({ ours: way, peer: "dataloader" })),
  sides: Object.fromEntries([PER_REQUEST, SHARED, "dataloader"].map((way) => [way, side(way, among)]))
})

export default [
  serving("graphql-postgres-all", "all three pages", Object.values(pages)),
  // The best case for shared loaders: every query goes through one.
  serving("graphql-postgres-batched", "no feed", [pages.profile, pages.post])
]

/** `npm start`: answers one nested request three ways on a real Postgres, and shows what each way cost. */
import assert from "node:assert/strict"
import { openDatabase } from "../blog/database.ts"
import { measure, ROUNDS, WARM_UPS } from "./measure.ts"
import { describeAnswer, describeCost } from "./report.ts"
import { rowByRow } from "./row-by-row.ts"
import { withEffect } from "./with-effect.ts"
import { withPromises } from "./with-promises.ts"

console.log("Starting Postgres (PGlite) and seeding a blog…")
const database = await openDatabase()

console.log("\nOne request, three ways: every author → their posts → the comments → each commenter\n")
const [baseline, ...batched] = await measure(database, {
  "A query for each row (row-by-row.ts)": rowByRow,
  "Loaders in Effect.gen (with-effect.ts)": withEffect,
  "The Promise adapter (with-promises.ts)": withPromises
})
await database.close()

assert.ok(baseline)
for (const measurement of [baseline, ...batched]) console.log(`${describeCost(measurement)}\n`)
for (const { answer } of batched) assert.deepEqual(answer, baseline.answer)

console.log(`✓ The three answers are equal: ${describeAnswer(baseline.answer)}.

Each time is the median of ${ROUNDS} requests, after ${WARM_UPS} to warm up. Nothing is cached.
This Postgres is in the process; over a network, every query also costs a round trip.
The code is in examples/n-plus-one.`)

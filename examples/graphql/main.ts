import { once } from "node:events"
import { openDatabase } from "../blog/database.ts"
import { serve } from "./server.ts"

const SAMPLE = "{ posts(first: 100) { title author { name } comments { body author { name } } } }"

const port = process.env.PORT ?? "4000"
if (!/^\d+$/.test(port) || Number(port) > 65_535) {
  console.error("PORT takes a number from 0 to 65535; 0 picks a free port")
  process.exit(1)
}

const database = await openDatabase()
try {
  const server = await serve(database, Number(port))
  const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")])
  console.log(`Listening on ${server.url}. Try:\n\n  curl ${server.url} -d '${JSON.stringify({ query: SAMPLE })}'\n`)
  await stopped
  await server.close()
} catch (error) {
  console.error(`${String(error)}\nSet PORT to choose another port.`)
  process.exitCode = 1
} finally {
  await database.close()
}

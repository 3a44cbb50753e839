// The blog over HTTP, in a process of its own. It answers each message with its count of queries.
import { createServer } from "node:http"
import { serveParent } from "../support/child.mjs"
import { openApi } from "./api.mjs"

const [way, url] = process.argv.slice(2)
const api = await openApi(way, url)

const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
  let body = ""
  request.setEncoding("utf8").on("data", (chunk) => (body += chunk))
  request.on("end", async () => {
    const answer = await api.answer(Number(request.headers["x-user"]), body)
    response.setHeader("content-type", "application/json").end(answer)
  })
})
server.listen(0, "127.0.0.1", () => serveParent({ ready: server.address(), reply: api.queries, close: api.close }))

// The blog's GraphQL server under load. This process is the client; the server and Postgres have their own.
import assert from "node:assert/strict"
import { Agent, request } from "node:http"
import { SHARED_PEER, ways } from "../blog/loaders.mjs"
import { requestsOf } from "../blog/requests.mjs"
import { profilerOf, summary } from "../measure.mjs"
import { range } from "../support/backend.mjs"
import { panelChart } from "../support/chart.mjs"
import { launch } from "../support/child.mjs"
import { figure, table } from "../support/format.mjs"
import { withServer } from "../support/servers.mjs"

const SERVER = new URL("../blog/server.mjs", import.meta.url)
const CONNECTIONS = [1, 10, 100]
const REQUESTS = 5000
const ROUND_MILLIS = 1000
const WARM_UP_MILLIS = 1500
const PEER = "dataloader"

const post = (agent, { address, port }, { body, viewer }) =>
  new Promise((resolve, reject) => {
    const headers = { "content-type": "application/json", "x-user": viewer }
    const read = (response) => {
      let text = ""
      response.setEncoding("utf8").on("data", (chunk) => (text += chunk))
      response.on("end", () => resolve(text)).on("error", reject)
    }
    request({ agent, host: address, port, method: "POST", path: "/graphql", headers }, read)
      .on("error", reject)
      .end(body)
  })

/** Gives a function that runs a round. Each connection sends its next request as soon as it has its answer. */
const clientOf = (server, connections, requests) => {
  const agent = new Agent({ keepAlive: true, maxSockets: connections })
  let sent = 0
  return async (millis) => {
    const queriesBefore = await server.ask()
    const latencies = []
    const start = performance.now()
    const keepAsking = async () => {
      for (let asked = performance.now(); asked < start + millis; asked = performance.now()) {
        const next = requests[sent++ % requests.length]
        const answer = await post(agent, server.ready, next)
        latencies.push(performance.now() - asked)
        assert.equal(answer, next.expected)
      }
    }
    await Promise.all(range(connections).map(keepAsking))
    const perSecond = (latencies.length * 1000) / (performance.now() - start)
    return { latencies, perSecond, queries: (await server.ask()) - queriesBefore }
  }
}

const measureAll = async (url, labels, flags) => {
  const [launches, rounds] = flags.quick ? [1, 2] : [2, 4]
  const requests = requestsOf(REQUESTS)
  const cells = CONNECTIONS.flatMap((connections) => labels.map((label) => ({ connections, label, rounds: [] })))
  for (let launched = 0; launched < launches; launched++) {
    const servers = await Promise.all(labels.map((label) => launch(SERVER, [label, url], profilerOf(flags))))
    const turns = cells.map((cell) => ({
      cell,
      run: clientOf(servers[labels.indexOf(cell.label)], cell.connections, requests)
    }))
    for (const { run } of turns.reverse()) await run(WARM_UP_MILLIS)
    for (let round = 0; round < rounds; round++) {
      for (const { cell, run } of turns.reverse()) cell.rounds.push(await run(ROUND_MILLIS))
    }
    await Promise.all(servers.map((server) => server.close()))
  }
  return cells.map(({ rounds, ...cell }) => {
    const latency = summary(rounds.flatMap(({ latencies }) => latencies))
    const queries = rounds.reduce((sum, round) => sum + round.queries, 0) / latency.count
    return { ...cell, rate: summary(rounds.map(({ perSecond }) => perSecond)), latency, queries }
  })
}

const groupOf = ({ connections }) => `${connections} connection${connections === 1 ? "" : "s"}`

export default async (_workloads, flags) => {
  const labels = Object.keys(ways).filter((label) => flags.side?.includes(label) ?? true)
  const results = await withServer("Postgres", flags.write, (url) => measureAll(url, labels, flags))
  if (results === undefined) return { tables: {} }
  const rowOf = ({ connections, label, latency, queries, rate }) => {
    const peer = results.find((other) => other.connections === connections && other.label === PEER)
    return [
      label === labels[0] ? String(connections) : "",
      label,
      figure(rate.median),
      `${figure(rate.low)}–${figure(rate.high)}`,
      peer ? (rate.median / peer.rate.median).toFixed(2) : "",
      figure(latency.p99),
      queries.toFixed(2)
    ]
  }
  const header = [
    "Connections",
    "Side",
    "Requests a second",
    "Middle half",
    `× ${PEER}`,
    "p99 (ms)",
    "Queries a request"
  ]
  const chart = panelChart({
    title: "A GraphQL server on Postgres, over HTTP",
    bars: results.filter(({ label }) => label !== SHARED_PEER).map((result) => ({ ...result, group: groupOf(result) })),
    panels: [
      { title: "Requests a second", hint: "more is better", valueOf: ({ rate }) => rate.median },
      { title: "p99 latency, ms", hint: "less is better", valueOf: ({ latency }) => latency.p99 },
      { title: "Queries a request", hint: "fewer is better", valueOf: ({ queries }) => queries }
    ]
  })
  return { charts: { "performance-http.svg": chart }, tables: { http: table(header, results.map(rowOf)) } }
}

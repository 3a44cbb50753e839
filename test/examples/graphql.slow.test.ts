import { spawn } from "node:child_process"
import { once } from "node:events"
import { text } from "node:stream/consumers"
import { graphql } from "graphql"
import { afterAll, expect, it, onTestFinished } from "vitest"
import { openDatabase, SEEDED } from "../../examples/blog/database.ts"
import { forRequest, makeLoaders } from "../../examples/graphql/loaders.ts"
import { schema } from "../../examples/graphql/schema.ts"
import { serve } from "../../examples/graphql/server.ts"

const database = await openDatabase()
const server = await serve(database, 0)
afterAll(async () => {
  await server.close()
  await database.close()
})

const FEED = "{ posts(first: 100) { title author { name } comments { body author { name } } } }"

const ask = async (query, variables?, url = server.url) =>
  (await fetch(url, { method: "POST", body: JSON.stringify({ query, variables }) })).json()

const counted = async (call) => {
  const before = database.queryCount()
  return [await call(), database.queryCount() - before]
}

it("answers 100 posts with their authors, comments and commenters in 3 queries, as one join does", async () => {
  const expected = await database.query(`
    select p.title, json_build_object('name', a.name) as author,
      json_agg(json_build_object('body', c.body, 'author', json_build_object('name', ca.name)) order by c.id) as comments
    from posts p join authors a on a.id = p."authorId"
      join comments c on c."postId" = p.id join authors ca on ca.id = c."authorId"
    group by p.id, a.name order by p.id`)
  expect(expected).toHaveLength(SEEDED.posts)
  expect(await counted(() => ask(FEED))).toEqual([{ data: { posts: expected }, extensions: { sqlQueries: 3 } }, 3])
})

it("takes one query for each level, and answers null for a row that is absent", async () => {
  const query = "query ($id: Int!) { a: post(id: $id) { ...F } b: post(id: 2) { ...F } none: post(id: 0) { ...F } }"
  const fragment = "fragment F on Post { author { posts { id } } }"
  const [{ data }, queries] = await counted(() => ask(query + fragment, { id: 1 }))
  const postsOf = (...ids) => ({ author: { posts: ids.map((id) => ({ id })) } })
  expect([data, queries]).toEqual([{ a: postsOf(1, 26, 51, 76), b: postsOf(2, 27, 52, 77), none: null }, 3])
})

it("shares batches between requests that ask together", async () => {
  const shared = makeLoaders(database.query)
  const posts = await database.query("select * from posts order by id")
  const contextValue = () => ({ query: async () => posts, loaders: forRequest(shared) })
  const request = () => graphql({ schema, source: FEED, contextValue: contextValue() })
  const [replies, queries] = await counted(() => Promise.all([request(), request(), request()]))
  const { data } = await ask(FEED)
  expect([replies, queries]).toEqual([[{ data }, { data }, { data }], 2])
})

it("remembers no row from one request to the next", async () => {
  const name = async () => (await ask("{ author(id: 1) { name } }")).data.author.name
  const before = await name()
  await database.query("update authors set name = name || ' again' where id = 1")
  expect(await name()).toBe(`${before} again`)
})

it("reports a failed batch at each field that waited for it", async () => {
  await database.query("alter table authors rename to gone")
  onTestFinished(() => database.query("alter table gone rename to authors"))
  const { data, errors, extensions } = await ask(
    "{ a: author(id: 1) { id } b: author(id: 2) { id } post(id: 1) { id } }"
  )
  expect([data, extensions.sqlQueries]).toEqual([{ a: null, b: null, post: { id: 1 } }, 2])
  expect(errors.map(({ path }) => path)).toEqual([["a"], ["b"]])
})

it.each([
  [404, "/other", "POST", "{}", "/graphql"],
  [405, "/graphql", "GET", undefined, "POST"],
  [400, "/graphql", "POST", "{", "JSON"],
  [400, "/graphql", "POST", "null", "JSON"],
  [400, "/graphql", "POST", '{"query":"{ posts { id } }","variables":"x"}', "variables"],
  [413, "/graphql", "POST", " ".repeat(100_001), "bytes"],
  [200, "/graphql", "POST", '{"query":"{ nothing }"}', "nothing"]
])("says what is wrong with a bad request, and runs no query (%i)", async (status, path, method, body, hint) => {
  const [response, queries] = await counted(() => fetch(new URL(path, server.url), { method, body }))
  expect([response.status, queries]).toEqual([status, 0])
  expect((await response.json()).errors[0].message).toContain(hint)
})

const start = (PORT) => {
  const child = spawn(process.execPath, ["--import", "tsx", "examples/graphql/main.ts"], {
    env: { ...process.env, PORT }
  })
  onTestFinished(() => void child.kill("SIGKILL"))
  return { child, exited: once(child, "exit") }
}

it("the program listens on loopback, and stops cleanly on a signal", { timeout: 120_000 }, async () => {
  const { child, exited } = start("0")
  const [greeting] = await once(child.stdout, "data")
  const [url] = /http:\/\/127\.0\.0\.1:\d+\/graphql/.exec(String(greeting))
  expect((await ask(FEED, undefined, url)).extensions).toEqual({ sqlQueries: 3 })
  child.kill("SIGINT")
  expect(await exited).toEqual([0, null])
})

it("the program refuses a PORT that is no port", async () => {
  const { child, exited } = start("http")
  expect([await text(child.stderr), await exited]).toEqual([expect.stringContaining("PORT takes"), [1, null]])
})

import { existsSync } from "node:fs"
import { createServer } from "node:http"
import { delimiter, join } from "node:path"
import { build } from "esbuild"
import { chromium } from "playwright-core"
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, vi } from "vitest"

const findChromium = () => {
  const names = ["chromium", "chromium-browser", "google-chrome"]
  const onPath = (process.env.PATH ?? "").split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)))
  const found = process.env.CHROMIUM_PATH || onPath.find((path) => existsSync(path))
  if (found === undefined) throw new Error("Install Chromium, or set CHROMIUM_PATH to a Chromium or Chrome executable")
  return found
}

let bundle, browser, page, pageErrors
/** The calls of /users. While `holding` is set, each waits for its `answer()`. */
let requests, holding

const server = createServer((request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://127.0.0.1")
  const send = (type, body) => response.writeHead(200, { "content-type": type, "cache-control": "no-store" }).end(body)
  if (pathname === "/page.js") return send("text/javascript", bundle)
  if (pathname !== "/users") return send("text/html", '<!doctype html><script type="module" src="/page.js"></script>')
  const ids = searchParams.get("ids").split(",").map(Number)
  const call = { ids, aborted: false, answer: () => send("application/json", JSON.stringify(users(...ids))) }
  response.on("close", () => (call.aborted = !response.writableEnded))
  requests.push(call)
  if (!holding) call.answer()
})

beforeAll(async () => {
  const options = { bundle: true, minify: true, write: false, format: "esm", platform: "browser" }
  bundle = (await build({ ...options, entryPoints: ["test/browser/page.mjs"] })).outputFiles[0].text
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve))
  browser = await chromium.launch({
    executablePath: findChromium(),
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync"
    ]
  })
})

afterAll(async () => {
  await browser?.close()
  server.close()
})

beforeEach(async () => {
  requests = []
  pageErrors = []
  holding = false
  page = await browser.newPage()
  page.on("pageerror", (error) => pageErrors.push(error.message))
  await page.goto(`http://127.0.0.1:${server.address().port}/`)
})

afterEach(async () => {
  await page.close()
  expect(pageErrors).toEqual([])
})

const users = (...ids) => ids.map((id) => ({ id }))
const app = (method, ...args) => page.evaluate(([name, values]) => globalThis.app[name](...values), [method, args])
const eventually = (check) => vi.waitFor(check, { timeout: 15_000 })
const asked = () => requests.map(({ ids }) => ids)

describe.each(["Promise", "Effect"])("the %s face, in Chromium", (face) => {
  it("makes one fetch for many loads, and none for what is cached", async () => {
    await app("create", face)
    expect(await app("load", [1, 2, 1, 3])).toEqual(users(1, 2, 1, 3))
    expect(await app("load", [3, 4])).toEqual(users(3, 4))
    expect(asked()).toEqual([[1, 2, 3], [4]])
  })

  it("aborts the fetch when all its callers have left", async () => {
    holding = true
    await app("create", face)
    const loads = app("load", [1, 2])
    await eventually(() => expect(asked()).toEqual([[1, 2]]))
    await app("abort", [1, 2])
    expect(await loads).toEqual(["aborted", "aborted"])
    await eventually(() => expect(requests[0].aborted).toBe(true))
    holding = false
    expect(await app("load", [1])).toEqual(users(1))
  })

  it("keeps the fetch while one caller stays", async () => {
    holding = true
    await app("create", face)
    const loads = app("load", [1, 2])
    await eventually(() => expect(asked()).toEqual([[1, 2]]))
    await app("abort", [1])
    requests[0].answer()
    expect(await loads).toEqual(["aborted", { id: 2 }])
  })

  it("aborts the fetch on a timeout", async () => {
    holding = true
    await page.clock.install()
    await app("create", face, { timeout: "1 minute" })
    const loads = app("load", [1])
    await eventually(() => expect(asked()).toEqual([[1]]))
    await page.clock.fastForward(60_000)
    expect(await loads).toEqual(["RunTimeout"])
    await eventually(() => expect(requests[0].aborted).toBe(true))
  })
})

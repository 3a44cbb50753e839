// Every `ts` block in the manual is a whole module. Each is type-checked and run, with REDIS_URL set to a real server.
import { spawnSync } from "node:child_process"
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join, resolve } from "node:path"
import { afterAll, describe, expect, it } from "vitest"
import { hasRedis, startRedis } from "./support/redis-server.mjs"

const FOLDER = ".samples"
const pagesIn = (folder) =>
  existsSync(folder) ? readdirSync(folder, { recursive: true }).map((name) => join(folder, String(name))) : []
const pages = ["README.md", "CONTRIBUTING.md", ...pagesIn("docs"), ...pagesIn("examples")]
  .filter((path) => path.endsWith(".md") && existsSync(path))
  .map((path) => ({ path, text: readFileSync(path, "utf8") }))

const blocks = pages.flatMap(({ path, text }) =>
  [...text.matchAll(/^ *```(\w*)\n(.*?)^ *```$/gms)].map(({ 1: language, 2: code, index }) => {
    const name = `${path}:${text.slice(0, index).split("\n").length}`
    // A block that begins with a file's name can be imported by another.
    const file = code.match(/^\/\/ (\w+\.ts)\n/)?.[1] ?? `${name.replaceAll(/\W/g, "-")}.ts`
    return { name, language, code, file: resolve(FOLDER, file) }
  })
)
const samples = blocks.filter(({ language }) => language === "ts")

rmSync(FOLDER, { recursive: true, force: true })
mkdirSync(FOLDER)
writeFileSync(
  join(FOLDER, "tsconfig.json"),
  JSON.stringify({ extends: "../tsconfig.json", files: samples.map(({ file }) => file), include: [] })
)
for (const { code, file } of samples) writeFileSync(file, code)

const redis = hasRedis() ? await startRedis() : undefined
if (redis) process.env.REDIS_URL = redis.url
afterAll(() => redis?.stop())

it("no sample escapes by its language", () => {
  expect(samples.length).toBeGreaterThan(0)
  expect(blocks.filter(({ language }) => !["ts", "sh", "text", "mermaid"].includes(language))).toEqual([])
})

it("the samples compile", { timeout: 120_000 }, () => {
  const { status, stdout } = spawnSync("npx", ["tsc", "-p", FOLDER], { encoding: "utf8" })
  expect([stdout, status]).toEqual(["", 0])
})

for (const { code, file, name } of samples) {
  if (/from "(@effect\/)?vitest"/.test(code)) describe(`${name} passes`, () => import(file))
  else it.skipIf(!redis && code.includes("REDIS_URL"))(`${name} runs`, { timeout: 120_000 }, () => import(file))
}

it("every link leads to a file, and to a heading in it", () => {
  const anchorsOf = (path) =>
    [...readFileSync(path, "utf8").matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replaceAll(/[^\w -]/g, "")
        .replaceAll(" ", "-")
    )
  const broken = pages.flatMap(({ path, text }) =>
    [...text.replaceAll(/```.*?```/gs, "").matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(path), file) : path
        return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor))
      })
      .map(([link]) => `${path}: ${link}`)
  )
  expect(broken).toEqual([])
})

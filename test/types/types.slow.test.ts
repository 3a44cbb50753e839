import { spawnSync } from "node:child_process"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join, resolve } from "node:path"
import { afterAll, describe, expect, it } from "vitest"

const OLDEST = resolve("test/tools/node_modules/typescript")
const compilers = { "5.9": OLDEST, "7": resolve("node_modules/typescript") }

const compile = (typescript: string, project: string) =>
  spawnSync(process.execPath, [join(typescript, "bin/tsc"), "-p", project], { encoding: "utf8" })

mkdirSync("node_modules/.cache", { recursive: true })
const folder = mkdtempSync(resolve("node_modules/.cache/types-"))
afterAll(() => rmSync(folder, { recursive: true }))

/** Writes a project of one file, with a line for each call. */
const projectOf = (name: string, calls: Array<string>) => {
  const file = join(folder, `${name}.mts`)
  const project = join(folder, `${name}.json`)
  const prelude = [
    'import { Context, type Effect } from "effect"',
    'import { Batcher, Layers, Loader } from "effect-batchloader"',
    "declare const run: (ids: Array<number>) => Effect.Effect<Array<string>>",
    "declare const one: (id: number) => Effect.Effect<string>",
    'class Names extends Context.Service<Names, Loader.Loader<number, string>>()("Names") {}'
  ]
  writeFileSync(file, [prelude.join("; "), ...calls].join("\n"))
  const compilerOptions = { noUnusedLocals: false }
  writeFileSync(
    project,
    JSON.stringify({ extends: resolve("tsconfig.json"), compilerOptions, files: [file], include: [] })
  )
  return { file, project }
}

describe.each(Object.entries(compilers))("TypeScript %s", { timeout: 300_000 }, (_version, typescript) => {
  it("infers the types, and compiles no wrong program", () => {
    const { status, stdout } = compile(typescript, "test/types")
    expect([stdout, status]).toEqual(["", 0])
  })

  it("names a mistake in a loader's options once, and in few words", () => {
    const mistakes = {
      "Loader.make({ run, maxBatchSize: 1 })": "'maxBatchSize' does not exist in type 'FullOptions<number, string,",
      "Loader.make({ run, cache: {} })": "Property 'name' is missing",
      "Loader.findById({ run, id: (row) => row })": "Type 'string' is not assignable to type 'number'",
      'Layers.loader(Names, { name: "n", run, cache: { ttl: 5, stalefor: 5 } })': "Did you mean to write 'staleFor'?"
    }
    const { stdout } = compile(typescript, projectOf("mistakes", Object.keys(mistakes)).project)
    const errors = stdout.trim().split(/\n(?=\S)/)
    expect(errors).toEqual(Object.values(mistakes).map((words) => expect.stringContaining(words)))
    expect(errors.filter((error) => /Overload \d|Answering<|Tuning</.test(error))).toEqual([])
  })
})

// TypeScript 7 has no language service that a program can call.
it("a hover on a common call shows five type arguments at most", { timeout: 300_000 }, () => {
  const hovers = {
    "Batcher.make({ run, maxSize: 5 })":
      "<number, string, never, never, never>(options: Batcher.Options<number, string, never, never, never>)",
    "Batcher.sink({ run })": "<number, never, never>(options: Batcher.SinkOptions<number, never, never>)",
    "Loader.make({ run })":
      "<number, string, never, never, never>(options: Loader.Options<number, string, never, never, never> & Loader.Uncached)",
    'Loader.findById({ name: "n", run, id: Number, cache: { ttl: (row) => row.length } })':
      "<number, string, never, never>(options: Loader.FindOptions<number, string, never, never> & Loader.Cached)",
    "Loader.each({ run: one })":
      "<number, string, never, never>(options: Loader.EachOptions<number, string, never, never> & Loader.Uncached)",
    "Layers.loader(Names, { run })": "<Names, number, string, never, never>(key: "
  }
  const { file, project } = projectOf("hovers", Object.keys(hovers))
  const text = readFileSync(file, "utf8")
  const ts = createRequire(import.meta.url)(OLDEST)
  const { options } = ts.getParsedCommandLineOfConfigFile(project, {}, ts.sys)
  const service = ts.createLanguageService({
    ...ts.sys,
    useCaseSensitiveFileNames: () => true,
    getCompilationSettings: () => options,
    getScriptFileNames: () => [file],
    getScriptVersion: () => "1",
    getScriptSnapshot: (path: string) => ts.ScriptSnapshot.fromString(ts.sys.readFile(path) ?? ""),
    getDefaultLibFileName: ts.getDefaultLibFilePath
  })
  for (const [call, signature] of Object.entries(hovers)) {
    const hover = service.getQuickInfoAtPosition(file, text.indexOf(call) + call.indexOf("(") - 1)
    expect(ts.displayPartsToString(hover.displayParts)).toContain(signature)
    expect(ts.displayPartsToString(hover.documentation)).toMatch(/^(Builds|Provides) a/)
  }
})

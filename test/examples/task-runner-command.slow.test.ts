import { readdirSync, readFileSync } from "node:fs"
import { dirname, join, resolve } from "node:path"
import { runInNewContext } from "node:vm"
import { describe, expect, it } from "vitest"
import manifest from "../../package.json" with { type: "json" }
import { fixture, launch, newFolder, said, WITH_NPM } from "./task-runner/support.ts"

const EXAMPLE = "examples/task-runner"

const withFile = (source, ...args) => {
  const imports = `import { series, watch } from ${JSON.stringify(resolve(EXAMPLE, "api.ts"))}\n`
  return launch(["--file", join(newFolder({ "tasks.mjs": imports + source }), "tasks.mjs"), ...args]).ended()
}

describe("the sample", () => {
  /** Builds, runs the script that came out against a stand-in for the page, and gives the style sheet. */
  const build = async (args, options = {}) => {
    const temporary = newFolder()
    const runner = launch(args, { ...options, env: { TMPDIR: temporary } })
    expect((await runner.ended()).code).toBe(0)
    const site = dirname(runner.output().match(/^Built (.*)$/m)[1])
    expect(dirname(dirname(site))).toBe(temporary)
    expect(readdirSync(site)).toEqual(["clock.css", "clock.js", "index.html"])
    const shown = []
    runInNewContext(readFileSync(join(site, "clock.js"), "utf8"), {
      document: { querySelector: () => ({ replaceChildren: (text) => shown.push(text) }) },
      setInterval: () => {}
    })
    expect(shown).toEqual([expect.stringMatching(/\d\d/)])
    return { output: runner.output(), css: readFileSync(join(site, "clock.css"), "utf8") }
  }

  it("builds a page into a temporary folder through npm, with timed lines", async () => {
    const { css, output } = await build(["build:dev"], { command: WITH_NPM })
    expect(css).toContain("time {\n")
    expect(output).toMatch(/^\[\d\d:\d\d:\d\d\] Started build:dev$/m)
    expect(output).toMatch(/^\[\d\d:\d\d:\d\d\] Finished build:dev after [\d.]+ m?s$/m)
    expect(output.match(/Started folder/g)).toHaveLength(1)
  })

  it("minifies it for build:prod", async () => expect((await build(["build:prod"])).css).toContain("time{display"))
})

describe("the command line", () => {
  it("runs default when it is given no name", async () => {
    expect(await launch(fixture("main")).ended()).toEqual({
      code: 0,
      lines: ["Started default", "the default", "Finished default"]
    })
  })

  it("runs nothing for an unknown name, and lists those that it knows", async () => {
    expect(await launch(["folder", "build:test"]).ended()).toEqual({
      code: 1,
      lines: [
        'Unknown task "build:test". The tasks are:',
        "  default",
        "  folder",
        "  build:mode(dev|prod)",
        "  build:mode(prod)",
        "  watch"
      ]
    })
  })

  it("prints the tree for --tasks", async () => {
    const source = `export const tasks = {
      "lint:what": () => console.log("never"),
      all: series(series("lint:js", function pack() {}), watch("*.js", "lint:js"))
    }`
    expect(await withFile(source, "--tasks")).toEqual({
      code: 0,
      lines: [
        "lint:what",
        "all",
        "└─ series",
        "   ├─ series",
        "   │  ├─ lint:js",
        "   │  └─ pack()",
        "   └─ watch *.js",
        "      └─ lint:js"
      ]
    })
  })

  it("with --repl runs its arguments, then each line whatever became of the last, until the input ends", async () => {
    const runner = launch([...fixture("main"), "--repl", "one"])
    expect(await runner.until("tasks> ")).toEqual(["Started one", "Finished one"])
    runner.send("fails\n\nnope\n  default  ")
    runner.endInput()
    const { code } = await runner.ended()
    expect(runner.output()).toMatch(/Failed fails after \d+ ms: broken.*Unknown task "nope".*the default/s)
    expect([code, runner.output().match(/Started/g).length]).toEqual([0, 3])
  })

  it("gives the runner the task file's hooks, and still reports a failure", async () => {
    const source = `export const tasks = { good: () => 1, bad: () => Promise.reject("broken"), all: series("good", "bad") }
      export const hooks = {
        onStart: ({ name }) => console.log("start", name),
        onEnd: ({ name, millis }) => console.log("end", name, millis > 0),
        onError: ({ name, error }) => console.log("error", name, error)
      }`
    expect(await withFile(source, "all")).toEqual({
      code: 1,
      lines: ["start all", "start good", "end good true", "start bad", "error bad broken", "error all broken", "broken"]
    })
  })

  it.concurrent.each([
    [["--jobs", "0"], '--jobs takes a whole number above 0, not "0"'],
    [["--timeout", "soon"], '--timeout takes a number of seconds above 0, not "soon"'],
    [["--job"], "Unknown option '--job'"],
    [["--file", "absent.ts"], "There is no task file at"]
  ])("refuses %j", async (args, message) => {
    expect(await launch(args).ended()).toEqual({ code: 1, lines: [expect.stringContaining(message)] })
  })

  it.concurrent.each([
    ['{ a: { parent: "b" } }', 'The parent of "a" is "b", which is no entry'],
    ['{ a: { parent: "b" }, b: { parent: "a" } }', "An entry is its own parent: a → b → a"],
    ['{ a: { rnu: "b" } }', 'The entry "a" has the unknown key "rnu"'],
    ['{ "a:b(": "c" }', '"a:b(" is not a valid pattern'],
    ['{ "a:dev": "c", "a:prod": "c" }', '"a:dev" and "a:prod" match the same names'],
    ['{ a: series("b", undefined) }', "A stack takes names, functions"]
  ])("refuses the tasks %s", async (tasks, message) => {
    const { code, lines } = await withFile(`export const tasks = ${tasks}`)
    expect([code, said(lines)]).toEqual([1, [expect.stringContaining(message)]])
  })
})

it("uses the library by its public names alone, and says that it is not part of it", () => {
  const imports = readdirSync(EXAMPLE, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .flatMap((name) =>
      [...readFileSync(join(EXAMPLE, name), "utf8").matchAll(/from "(.+)"/g)].map(([, from]) =>
        from.startsWith(".") ? join(EXAMPLE, dirname(name), from) : from
      )
    )
  const subpaths = imports
    .filter((from) => from.startsWith(manifest.name))
    .map((from) => from.replace(manifest.name, "."))
  expect(subpaths).not.toEqual([])
  expect(Object.keys(manifest.exports)).toEqual(expect.arrayContaining(subpaths))
  expect(imports.filter((from) => from.endsWith(".ts") && !from.startsWith(EXAMPLE))).toEqual([])
  expect(readFileSync(join(EXAMPLE, "README.md"), "utf8")).toContain("an example and not part of the package")
})

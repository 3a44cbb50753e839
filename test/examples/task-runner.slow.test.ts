// Tasks, names and limits. Most tests share one process and type at its prompt, since a start takes a second.
import { describe, expect, it } from "vitest"
import { fixture, launch, promptOf, said } from "./task-runner/support.ts"

const ask = promptOf(fixture("main"))
const saidBy = async (line) => said(await ask(line))
const toldBy = async (line) => JSON.parse((await saidBy(line)).join())
const count = (lines, line) => lines.filter((each) => each === line).length

const expectAllStopped = (lines) => {
  expect(lines).toEqual(expect.arrayContaining(["aborted", "called off", "destroyed", "unsubscribed", "finalized"]))
  for (const kind of ["promise", "callback", "stream", "observable", "effect"]) {
    expect(lines).toContain(`Interrupted stuck:${kind}`)
  }
}

describe("a task", () => {
  it.each([
    ["callback", ['"called back"']],
    ["promise", ['"resolved"']],
    ["readable", ["read", "next"]],
    ["writable", ["wrote a", "wrote b", "next"]],
    ["observable", ['"last"']],
    ["effect", ['"succeeded"']],
    ["value", ["0"]]
  ])("finishes by %s", async (kind, lines) => expect(await saidBy(`by:${kind}`)).toEqual(lines))

  it.each(["callback", "promise", "stream", "observable", "effect", "throw", "async-callback"])(
    "fails by %s",
    async (kind) => expect(await saidBy(`failing:${kind}`)).toEqual([`Failed failing:${kind}: broken`, "Error: broken"])
  )

  it("fails if it returns a stack, which would never run", async () => {
    expect((await saidBy("returns-stack"))[0]).toContain("Failed returns-stack: A function returned a stack")
  })
})

describe("a stack", () => {
  it("in series makes each result the next argument", async () => expect(await toldBy("series")).toBe("abc"))

  it("in parallel runs all at once", async () => expect(await toldBy("parallel")).toEqual(["left", "right", 1]))

  it("waits only with `wait`", async () => {
    expect(await toldBy("waits")).toBe("ac")
    expect(await toldBy("waits-not")).toEqual(["left", "right"])
  })

  it("nests, and can be used again within a run and after it", async () => {
    expect(await toldBy("nested")).toEqual(["-ab", "-abcab", ["-c"]])
    expect(await toldBy("nested")).toEqual(["-ab", "-abcab", ["-c"]])
  })

  it("in series stops at a failure", async () => {
    expect(await saidBy("stops")).toEqual(["Failed fails: broken", "Failed stops: broken", "Error: broken"])
  })
})

describe("a stack's hooks", () => {
  it("hear of the tasks inside it, and of no others", async () => {
    expect(await ask("hooked")).toEqual([
      "Started hooked",
      "stack start one",
      "stack end one 1 true",
      "stack start show",
      "1",
      "stack end show undefined true",
      "Started c",
      "Finished c",
      "Finished hooked"
    ])
    expect(await ask("hooked-failure")).toContain("stack error fails broken true")
  })

  it("fall back on the runner's", async () => {
    expect((await ask("hooked-partly")).slice(1, -1)).toEqual(["stack start one", "Finished one"])
  })

  it("fail the task if they throw", async () =>
    expect((await saidBy("bad-hook"))[0]).toMatch(/^Failed bad-hook: .*JSON/))
})

describe("a name", () => {
  it.each([
    ["make:dev", "bare", { mode: "dev" }],
    ["make:v2x", "bare", { mode: "v2x" }],
    ["make:v2-rc", "regexp", { mode: "v2-rc" }],
    ["make:v1", "fixed", { 0: "v1" }],
    ["make:prod:src/a.ts", "two", { mode: "prod", target: "src/a.ts" }],
    ["make:prod:web", "fixed last", { mode: "prod", 0: "web" }],
    ["make:dev:web", "fixed first", { 0: "dev", target: "web" }]
  ])("%s goes to the most specific pattern, with its params", async (name, label, params) => {
    expect(await toldBy(name)).toEqual({ label, params, settings: {} })
  })

  it.each(["make", "make:", "makedev", "Make:dev", "make:a:b:c", "base", "constructor"])(
    "%s is unknown",
    async (name) => {
      expect((await ask(name))[0]).toBe(`Unknown task "${name}". The tasks are:`)
    }
  )

  it("inherits from its parents, and leaves them as they were", async () => {
    expect(await toldBy("grandchild:7")).toEqual({
      label: "child",
      params: { id: "7" },
      settings: { from: "child", colour: "red", size: 2 }
    })
    expect((await toldBy("child")).settings).toEqual({ from: "child", colour: "red", size: 1 })
  })

  it("that is unknown inside a stack runs nothing", async () => {
    expect((await ask("has-unknown"))[0]).toBe('Unknown task "missing". The tasks are:')
  })

  it("that needs itself runs nothing", async () => {
    expect(await ask("ping pong")).toEqual(["A task needs itself: ping → pong → ping"])
  })
})

describe("a dependency", () => {
  it("runs once for all who need it at once, and each gets its result", async () => {
    const lines = await ask("left right shared")
    expect(count(lines, "Started shared")).toBe(1)
    expect(said(lines)).toEqual(['"shared result"', '"shared result"'])
  })

  it("runs again for a later need", async () => expect(count(await ask("again"), "Started shared")).toBe(2))

  it("is not shared between different arguments", async () => {
    const lines = await ask("arguments")
    expect(count(lines, "Started echo")).toBe(4)
    expect(JSON.parse(said(lines).join())).toEqual([1, 1, 2, { id: 3 }, { id: 4 }])
  })
})

describe("the limits", () => {
  const askOneJob = promptOf([...fixture("main"), "--jobs", "1"])

  it("are off by default", async () => expect(await saidBy("crowd")).toEqual(["peak 6"]))

  it("let nested tasks finish with one job", async () => expect(said(await askOneJob("crowd"))).toEqual(["peak 1"]))

  it("fill --jobs and never exceed it", async () => {
    const { code, lines } = await launch([...fixture("main"), "--jobs", "3", "crowd"]).ended()
    expect([code, said(lines)]).toEqual([0, ["peak 3"]])
  })

  it("give the turn of a task that failed to none of its siblings", async () => {
    expect(await askOneJob("queued")).not.toContain("never")
  })

  it("stop a task at the timeout that its entry inherits, and do not count its wait for a turn", async () => {
    const lines = await askOneJob("patient late")
    expect(lines.slice(0, 4)).toEqual(["Started patient", "Finished patient", "Started late", "aborted"])
    expect(lines[4]).toMatch(/^Failed late: .*"late".* 20 ?ms/)
  })

  it("stop a task at --timeout, unless its entry has its own", async () => {
    const askHastily = promptOf([...fixture("main"), "--timeout", "0.03"])
    expect(await askHastily("patient")).toEqual(["Started patient", "Finished patient"])
    expect((await askHastily("hangs")).slice(1, 3)).toEqual([
      "aborted",
      expect.stringMatching(/^Failed hangs: .* 30 ?ms/)
    ])
  })
})

describe("running tasks of every kind are interrupted", () => {
  it("by a failed sibling, which exits with 1", async () => {
    const { code, lines } = await launch([...fixture("main"), "sibling"]).ended()
    expectAllStopped(lines)
    expect(lines).not.toContain("never")
    expect([code, lines.at(-1)]).toEqual([1, "Error: broken"])
  })

  it("by Ctrl-C, which exits with 130", async () => {
    const runner = launch([...fixture("main"), "stuck"])
    await runner.until("Started stuck:effect")
    runner.ctrlC()
    const { code, lines } = await runner.ended()
    expectAllStopped(lines)
    expect(code).toBe(130)
  })
})

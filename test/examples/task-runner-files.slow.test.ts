import { readdirSync, readFileSync, rmSync } from "node:fs"
import { join, relative } from "node:path"
import { describe, expect, it } from "vitest"
import { fixture, launch, newFolder, promptOf, writeFiles } from "./task-runner/support.ts"

const FILES = { "in/a.txt": "a", "in/deep/b.txt": "b", "in/skip.txt": "s", "in/c.css": "c", "top.md": "t" }

const filesIn = (folder) =>
  Object.fromEntries(
    readdirSync(folder, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name))
      .map((path) => [relative(folder, path), readFileSync(path, "utf8")])
  )

describe("src and dest", () => {
  const folder = newFolder(FILES)
  const ask = promptOf(fixture("files"), { env: { FOLDER: folder } })

  it("stream the matching files through a transform, and keep their folders", async () => {
    expect(await ask("copy")).toEqual(["Started copy", "Finished copy"])
    expect(filesIn(join(folder, "out"))).toEqual({ "a.txt": "A", "deep/b.txt": "B", "top.md": "T" })
  })

  it("have written everything when a task that returns their stream ends", async () => {
    const many = Object.fromEntries(Array.from({ length: 50 }, (_, index) => [`${index}.md`, String(index)]))
    writeFiles(join(folder, "in/deep"), many)
    await ask("pipe")
    expect(filesIn(join(folder, "piped"))).toEqual({ ...many, "b.txt": "b" })
  })

  it("fail for a named file that is absent, and for one that cannot be written", async () => {
    expect(await ask("missing")).toContain('Failed missing: src found no file at "absent.txt"')
    expect((await ask("blocked"))[1]).toMatch(/^Failed blocked: E[A-Z]+.*top\.md/)
  })
})

describe("watch", () => {
  const watching = async (...args) => {
    const folder = newFolder(FILES)
    const runner = launch([...fixture("files"), ...args], { env: { FOLDER: folder } })
    await runner.until("Watching")
    const nextRebuild = async () => {
      await runner.until("changed ")
      return (await runner.until(";")).join()
    }
    return { ...runner, folder, nextRebuild, write: (files) => writeFiles(folder, files) }
  }

  it("makes one rebuild of a burst, outlives a failure, and holds no job", async () => {
    const runner = await watching("watch", "--jobs", "1")
    runner.write({ "in/skip.txt": 1, "in/c.css": 1, "in/a.txt": 1, "in/new.txt": 1 })
    runner.write({ "in/a.txt": 22 })
    rmSync(join(runner.folder, "in/deep/b.txt"))
    expect(await runner.nextRebuild()).toBe("in/a.txt in/deep/b.txt in/new.txt")
    runner.send("fail")
    await runner.until("The rebuild failed: broken")

    runner.write({ "in/later.txt": 1 })
    expect(await runner.nextRebuild()).toBe("in/later.txt")
    runner.send("go")
    await runner.until("Finished rebuild")
    runner.ctrlC()
    expect(await runner.ended()).toEqual({ code: 130, lines: ["Interrupted watch"] })
  })

  it("keeps the changes during a rebuild for one more, and drops them on Ctrl-C", async () => {
    const runner = await watching("witnessed")
    await runner.until("Watching")
    const change = async (name) => {
      runner.write({ [`in/${name}`]: 1 })
      await runner.until(`${runner.folder}/in/${name}`)
    }
    runner.write({ "in/1.txt": 1 })
    await runner.nextRebuild()
    await change("2.txt")
    await change("3.txt")
    runner.send("go")
    expect(await runner.nextRebuild()).toBe("in/2.txt in/3.txt")

    await change("4.txt")
    runner.ctrlC()
    const { code, lines } = await runner.ended()
    expect([code, lines.includes("Interrupted rebuild")]).toEqual([130, true])
    expect(runner.output().match(/changed .*;/g)).toEqual(["changed in/1.txt;", "changed in/2.txt in/3.txt;"])
  })

  it("does not join a task that began before the change", async () => {
    const runner = await watching("stale")
    runner.write({ "top.md": 1 })
    await runner.until("Started slow")
    runner.ctrlC()
    const { lines } = await runner.ended()
    expect(lines.toSorted()).toEqual(["Interrupted slow", "Interrupted slow", "Interrupted stale"])
  })
})

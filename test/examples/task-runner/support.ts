// Drives the runner as a user does: by arguments, standard input and signals.
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { afterAll, expect } from "vitest"

const PROMPT = "tasks> "
const WITH_NODE = [process.execPath, "--import", "tsx", "examples/task-runner/main.ts"]
export const WITH_NPM = ["npm", "run", "--silent", "example:tasks", "--"]
export const fixture = (name) => ["--file", `test/examples/task-runner/${name}.tasks.ts`]

const cleanups = []
afterAll(() => cleanups.toReversed().forEach((cleanup) => cleanup()))

export const writeFiles = (folder, files) => {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true })
    writeFileSync(join(folder, path), String(text))
  }
}

export const newFolder = (files = {}) => {
  const folder = mkdtempSync(join(tmpdir(), "task-runner-test-"))
  cleanups.push(() => rmSync(folder, { recursive: true, force: true }))
  writeFiles(folder, files)
  return folder
}

/** Without the clock, the durations and the stack traces. */
const linesOf = (text) =>
  text
    .replaceAll(/^\[\d\d:\d\d:\d\d\] | after [\d.]+ m?s/gm, "")
    .split("\n")
    .filter((line) => line !== "" && !/^\s+at /.test(line))

/** Starts the runner in a process group of its own. Its two outputs share a pipe, so their order is kept. */
export const launch = (args, { command = WITH_NODE, env = {} } = {}) => {
  const child = spawn("sh", ["-c", 'exec "$@" 2>&1', "sh", ...command, ...args], {
    detached: true,
    env: { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined, ...env }
  })
  let output = ""
  let read = 0
  let isRunning = true
  child.stdout.setEncoding("utf8").on("data", (text) => (output += text))
  const closed = once(child, "close").finally(() => (isRunning = false))
  const signal = (name) => process.kill(-Number(child.pid), name)
  cleanups.push(() => isRunning && signal("SIGKILL"))

  /** Waits for `text`, and gives the lines between the last wait and it. */
  const until = async (text) => {
    while (isRunning && !output.includes(text, read)) await Promise.race([once(child.stdout, "data"), closed])
    expect(output.slice(read)).toContain(text)
    const before = output.slice(read, output.indexOf(text, read))
    read += before.length + text.length
    return linesOf(before)
  }
  const send = (line) => child.stdin.write(`${line}\n`)
  /** The exit code, and the lines since the last wait. */
  const ended = async () => ({ code: (await closed)[0], lines: linesOf(output.slice(read)) })
  return { until, send, ended, output: () => output, ctrlC: () => signal("SIGINT"), endInput: () => child.stdin.end() }
}

/** One process for many tests: the result types a line at its prompt, and gives the lines that this printed. */
export const promptOf = (args, options = {}) => {
  let runner
  return async (line) => {
    if (runner === undefined) await (runner = launch(["--repl", ...args], options)).until(PROMPT)
    runner.send(line)
    return runner.until(PROMPT)
  }
}

/** What the tasks printed themselves. */
export const said = (lines) => lines.filter((line) => !/^(Started|Finished) /.test(line))

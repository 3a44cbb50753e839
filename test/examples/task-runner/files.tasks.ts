import { once } from "node:events"
import { pipeline } from "node:stream/promises"
import { dest, parallel, series, src, watch } from "../../../examples/task-runner/api.ts"

process.chdir(process.env.FOLDER)

const shout = ({ path, contents }) => ({ path, contents: String(contents).toUpperCase() })

/** Lasts until the test types a line, and fails if that is "fail". */
const rebuild = async (paths, { signal }) => {
  const typed = once(process.stdin, "data", { signal })
  console.log(`changed ${paths.map((path) => path.slice(process.cwd().length + 1)).join(" ")};`)
  if (String(await typed).trim() === "fail") throw new Error("broken")
}

export const tasks = {
  copy: () => pipeline(src(["in/**/*.txt", "in/a.txt", "!**/skip.*", "./top.md"]).map(shout), dest("out")),
  pipe: () => src("in/deep/*").pipe(dest("piped")),
  missing: () => pipeline(src("absent.txt"), dest("out")),
  blocked: () => src("in/a.txt").pipe(dest("top.md")),

  rebuild,
  watch: watch(["in/**/*.txt", "!**/skip.*"], "rebuild", { delay: 300 }),
  // The second watch tells the test when the first has seen a change.
  witnessed: parallel(
    watch("in/*.txt", rebuild, { delay: 0 }),
    watch("in/*.txt", (paths) => console.log(`saw ${paths.join(" ")}`), { delay: 50 })
  ),
  slow: () => new Promise(() => {}),
  stale: parallel(
    "slow",
    watch(
      "top.md",
      series(() => {}, "slow")
    )
  )
}

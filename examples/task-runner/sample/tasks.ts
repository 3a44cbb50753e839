/** Builds the page in `site/` into a temporary folder. */
import { mkdtemp } from "node:fs/promises"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { pipeline } from "node:stream/promises"
import { transform } from "esbuild"
import { dest, type File, parallel, series, src, type TaskContext, type Tasks, watch } from "../api.ts"

let output: string | undefined

const compile = async (folder: string, { params, settings, signal }: TaskContext) => {
  const site = `${folder}/${params.mode}`
  const compiled = async ({ path, contents }: File): Promise<File> => {
    const { code } = await transform(contents, {
      loader: path.endsWith(".ts") ? "ts" : "css",
      sourcefile: path,
      target: String(settings.target),
      minify: settings.minify === true
    })
    return { path: path.replace(/\.ts$/, ".js"), contents: code }
  }
  await pipeline(src("site/**/*.{ts,css}").map(compiled), dest(site), { signal })
  return site
}

const copyPages = (folder: string, { params, signal }: TaskContext) =>
  pipeline(src("site/**/*.html"), dest(`${folder}/${params.mode}`), { signal })

const announce = ([site]: [string]) => console.log(`Built ${join(site, "index.html")}`)

/** What the command line can run. */
export const tasks: Tasks = {
  default: "build:dev",

  // Both halves of a build ask for this at once, and get one folder. A rebuild uses it again.
  folder: async () => (output ??= await mkdtemp(join(tmpdir(), "task-runner-"))),

  "build:mode(dev|prod)": {
    settings: { target: "es2022", minify: false },
    timeout: "30 seconds",
    run: series(parallel(series("folder", compile), series("folder", copyPages)), announce)
  },

  "build:mode(prod)": { parent: "build:mode(dev|prod)", settings: { minify: true } },

  watch: series("build:dev", watch("site/**", "build:dev"))
}

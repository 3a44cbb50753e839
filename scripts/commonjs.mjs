// Writes dist/commonjs/, for each entry point of package.json that has a `require` condition.
//
// An entry there first asks for the ES module, so that whoever can load one has a single library, over their own
// Effect. A loader that cannot, as Jest's cannot, gets standalone.cjs: all those entries, and what they use of Effect.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { dirname, join, posix } from "node:path"
import { build } from "esbuild"

const FOLDER = "dist/commonjs"
const read = (...path) => readFileSync(join(...path), "utf8")
const write = (name, text) => writeFileSync(join(FOLDER, name), text)

const entries = Object.entries(JSON.parse(read("package.json")).exports)
  .filter(([, target]) => target.require !== undefined)
  .map(([path, target]) => ({ name: posix.basename(path), module: posix.relative(FOLDER, target.default) }))

/** `require("dataloader")` gives the class itself. */
const CLASSES = { dataloader: "DataLoader" }

// `loader.require` is hidden from bundlers, which take the ES module and would only carry the copy along.
const FALLBACK = `"use strict"
module.exports = (error, entry) => {
  if (error?.code !== "ERR_REQUIRE_ESM" && error?.name !== "SyntaxError") throw error
  const loader = module
  return { __esModule: true, ...loader.require("./standalone.cjs")[entry]() }
}
`

const codeOf = ({ module, name }) => `"use strict"
let library
try {
  library = require("${module}")
} catch (error) {
  library = require("./fallback.cjs")(error, "${name}")
}
module.exports = library${name in CLASSES ? `.${CLASSES[name]}` : ""}
`

/** The ES module's own types, so that a class is one type however it was imported. */
const typesOf = ({ module, name }) =>
  "// @ts-ignore Under node16 TypeScript refuses to require an ES module, but only its types are taken here.\n" +
  (name in CLASSES
    ? `import library = require("${module}")\nimport ${CLASSES[name]} = library.${CLASSES[name]}\nexport = ${CLASSES[name]}\n`
    : `export * from "${module}"\n`)

/**
 * TypeScript's node10 resolution, which ts-jest uses, knows no `exports` and would take Effect's types for `any`.
 * `typesVersions` leads it to this copy of the declarations, which names Effect's files.
 */
const copyTypesForNode10 = () => {
  for (const file of readdirSync("dist", { recursive: true }).filter((name) => /\.d\.c?ts$/.test(name))) {
    const copy = join("dist/node10", file)
    mkdirSync(dirname(copy), { recursive: true })
    writeFileSync(copy, read("dist", file).replaceAll(/(?<=from |import\()"effect\/(.*?)"/g, '"effect/dist/$1.js"'))
  }
}

/**
 * Effect keeps the running fiber on `globalThis`. When a test file ends, Jest takes apart every object that was ever
 * there, and a fiber that then resumes overflows the stack. The copy keeps its fibers to itself.
 */
const ON_GLOBAL = "globalThis[currentFiberTypeId]"
const privateFibers = {
  name: "private-fibers",
  setup: (plugin) => {
    let isFound = false
    plugin.onLoad({ filter: /[\\/]effect[\\/]dist[\\/].*\.js$/ }, ({ path }) => {
      const text = read(path)
      isFound ||= text.includes(ON_GLOBAL)
      return { contents: text.replaceAll(ON_GLOBAL, "runningFiber.current") }
    })
    plugin.onEnd(() => (isFound ? null : { errors: [{ text: `Effect no longer has ${ON_GLOBAL}` }] }))
  }
}

// Effect needs both as it loads, and jsdom hides them.
const PRELUDE = `"use strict";
const { TextDecoder, TextEncoder } = globalThis.TextDecoder && globalThis.TextEncoder ? globalThis : require("node:util");
const runningFiber = { current: undefined };`

const buildStandalone = () => {
  const effect = dirname(createRequire(import.meta.url).resolve("effect/package.json"))
  const { version } = JSON.parse(read(effect, "package.json"))
  const licence = `/*! This file holds parts of Effect ${version}, under its licence:\n\n${read(effect, "LICENSE")}*/`
  // Each entry is evaluated when it is asked for, so only /opentelemetry needs that optional peer.
  const contents = entries.map(({ module, name }) => `exports.${name} = () => require("${module}")`).join("\n")
  return build({
    stdin: { contents, resolveDir: FOLDER },
    outfile: join(FOLDER, "standalone.cjs"),
    bundle: true,
    format: "cjs",
    platform: "neutral",
    target: "es2022",
    external: ["@opentelemetry/api"],
    tsconfigRaw: {},
    banner: { js: `${licence}\n${PRELUDE}` },
    plugins: [privateFibers]
  })
}

export const buildCommonJs = async () => {
  mkdirSync(FOLDER)
  write("fallback.cjs", FALLBACK)
  for (const entry of entries) {
    write(`${entry.name}.cjs`, codeOf(entry))
    write(`${entry.name}.d.cts`, typesOf(entry))
  }
  copyTypesForNode10()
  await buildStandalone()
}

import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import tsconfig from "./tsconfig.json" with { type: "json" }

// vitest's reporter needs this to print a failure, and Node 20 lacks it.
Map.groupBy ??= (items, keyOf) => {
  const groups = new Map()
  for (const [index, item] of [...items].entries()) {
    const key = keyOf(item, index)
    groups.set(key, [...(groups.get(key) ?? []), item])
  }
  return groups
}

// Tests import the package by its name, and get the source.
const alias = Object.entries(tsconfig.compilerOptions.paths).map(([name, [path = ""]]) => ({
  find: new RegExp(`^${name.replace("*", "(.+)")}$`),
  replacement: fileURLToPath(new URL(path, import.meta.url)).replace("*", "$1")
}))

// `npm run test:full` runs the files named *.slow.test.ts, and `npm test` the others.
const SLOW = "test/**/*.slow.test.ts"

export default defineConfig(({ mode }) => ({
  resolve: { alias },
  test: {
    include: [mode === "full" ? SLOW : "test/**/*.test.ts"],
    exclude: ["**/node_modules/**", "test/browser/**", ...(mode === "full" ? [] : [SLOW])],
    // The default leaves a core idle, which on a small machine is half of them.
    ...(mode === "full" ? {} : { maxWorkers: "100%", isolate: false, setupFiles: "test/support/fresh-modules.ts" }),
    testTimeout: 30_000,
    hookTimeout: 60_000,
    execArgv: ["--expose-gc"]
  }
}))

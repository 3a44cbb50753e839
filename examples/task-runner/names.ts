/** Finds the entry for a name. */
import { parse, regexpToFunction, type Token, tokensToRegexp } from "path-to-regexp"
import { checkKeys, type Entry, isTask, type Task, type TaskContext, type Tasks } from "./api.ts"

/** An entry with all that it inherits, and the parameters of the name that led to it. */
export interface Found extends Omit<Entry, "parent"> {
  readonly run: Task
  readonly params: TaskContext["params"]
}

/** The entries of a task file that have something to run. */
export interface Names {
  readonly entries: ReadonlyMap<string, Found>
  /** The most specific match. Throws, with the patterns that it knows, if there is none. */
  readonly find: (name: string) => Found
}

const ANY_PART = "[^:]+"

const compile = (pattern: string) => {
  // In a path a colon only marks a parameter. Here it is also the separator, so it is added as text.
  const path = pattern.replaceAll(/(?<!\?):(\w+)?(\()?/g, (_, name?: string, open?: string) =>
    name === undefined ? `\\:${open ?? ""}` : `\\::${name}${open ?? `(${ANY_PART})`}`
  )
  try {
    const tokens = parse(path, { prefixes: "" })
    const keys = tokens.filter((token) => typeof token !== "string")
    const regexp = tokensToRegexp(tokens, [], { sensitive: true, strict: true })
    return { source: regexp.source, match: regexpToFunction<Found["params"]>(regexp, keys), rank: rankOf(tokens) }
  } catch (cause) {
    throw new Error(`"${pattern}" is not a valid pattern: ${String(cause)}`, { cause })
  }
}

/** Sorts by the parts from the left: a fixed word, then a regular expression, then a bare parameter. */
const rankOf = (tokens: Array<Token>): string =>
  tokens
    .map((token) =>
      typeof token === "string" || /^[\w-]+$/.test(token.pattern) ? 0 : token.pattern === ANY_PART ? 2 : 1
    )
    .join("")

const inherit = (tasks: Tasks, chain: ReadonlyArray<string>, key: string): Entry => {
  if (chain.includes(key)) throw new Error(`An entry is its own parent: ${[...chain, key].join(" → ")}`)
  if (!Object.hasOwn(tasks, key)) throw new Error(`The parent of "${chain.at(-1)}" is "${key}", which is no entry`)
  const entry = tasks[key]
  if (isTask(entry)) return { run: entry }
  checkKeys(`The entry "${key}"`, entry, ["run", "parent", "settings", "timeout"])
  if (entry && "run" in entry && !isTask(entry.run)) throw new Error(`The run of "${key}" is not a task`)
  const parent = entry?.parent === undefined ? {} : inherit(tasks, [...chain, key], entry.parent)
  return { ...parent, ...entry, settings: { ...parent.settings, ...entry?.settings } }
}

/** Throws for a bad entry, a bad pattern, or two patterns that match the same names. */
export const namesOf = (tasks: Tasks): Names => {
  const routes = Object.keys(tasks).flatMap((pattern) => {
    const { run, ...entry } = inherit(tasks, [], pattern)
    return run === undefined ? [] : [{ pattern, entry: { ...entry, run, params: {} }, ...compile(pattern) }]
  })
  for (const route of routes) {
    const twin = routes.find(({ source }) => source === route.source)
    if (twin !== route) {
      throw new Error(`"${twin?.pattern}" and "${route.pattern}" match the same names; write a fixed part as :(word)`)
    }
  }
  const ranked = routes.toSorted((a, b) => a.rank.localeCompare(b.rank))
  return {
    entries: new Map(routes.map(({ pattern, entry }) => [pattern, entry])),
    find: (name) => {
      for (const { entry, match } of ranked) {
        const found = match(name)
        if (found) return { ...entry, params: { ...found.params } }
      }
      throw new Error(
        `Unknown task "${name}". The tasks are:\n${routes.map(({ pattern }) => `  ${pattern}`).join("\n")}`
      )
    }
  }
}

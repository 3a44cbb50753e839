/** All that a task file imports. Stacks and watches only describe work, so each can be used any number of times. */
import type * as Duration from "effect/Duration"

export { dest, type File, src } from "./files.ts"

/** What a function is told of the entry that it runs for. */
export interface TaskContext {
  readonly params: Readonly<Record<string, string>>
  readonly settings: Readonly<Record<string, unknown>>
  /** Aborted when the task is interrupted or times out. */
  readonly signal: AbortSignal
}

/** Ends a task that finishes by callback. */
export type Done = (error?: unknown, result?: unknown) => void

/** A unit of work. It is declared as a method so that a task may give `input` the type that it expects. */
export type TaskFunction = { run(input: unknown, context: TaskContext, done: Done): unknown }["run"]

/** A name, a function, a stack or a watch. */
export type Task = string | TaskFunction | Stack | Watch

/** Told of each named task and each function. One that is left out is taken from the stack or runner around it. */
export interface Hooks {
  readonly onStart?: (event: { name: string }) => void
  readonly onEnd?: (event: { name: string; millis: number; result: unknown }) => void
  readonly onError?: (event: { name: string; millis: number; error: unknown; interrupted: boolean }) => void
}

/** With `wait`, each task waits for the one before it. */
export interface StackOptions extends Hooks {
  readonly wait?: boolean
}

/** A task with more to it than what it runs. It takes from its `parent` all that it does not set. */
export interface Entry {
  readonly run?: Task
  /** The key of another entry. */
  readonly parent?: string
  readonly settings?: Readonly<Record<string, unknown>>
  /** How long each of its functions may run. A number is milliseconds. */
  readonly timeout?: Duration.Input
}

/** The `tasks` export of a task file, by pattern. */
export type Tasks = Readonly<Record<string, Task | Entry>>

/** What `stack`, `series` and `parallel` give. */
export class Stack {
  constructor(
    readonly tasks: ReadonlyArray<Task>,
    readonly options: StackOptions
  ) {}
}

/** What `watch` gives. */
export class Watch {
  constructor(
    readonly globs: ReadonlyArray<string>,
    readonly task: Task,
    readonly delay: Duration.Input
  ) {}
}

/** Whether a value can be run. */
export const isTask = (value: unknown): value is Task =>
  typeof value === "string" || typeof value === "function" || value instanceof Stack || value instanceof Watch

/** Throws unless `value` is an object with no key but the `known` ones. */
export const checkKeys = (what: string, value: unknown, known: ReadonlyArray<string>): void => {
  const takes = `it takes ${known.join(", ")}`
  if (typeof value !== "object" || value === null) throw new Error(`${what} is ${String(value)}; ${takes}`)
  const stray = Object.keys(value).find((key) => !known.includes(key))
  if (stray !== undefined) throw new Error(`${what} has the unknown key "${stray}"; ${takes}`)
}

/** The keys of `Hooks`. */
export const HOOKS = ["onStart", "onEnd", "onError"]

const stacking =
  <Options extends Hooks>(known: ReadonlyArray<string>, fixed: StackOptions) =>
  (...items: Array<Task> | [...Array<Task>, Options]): Stack => {
    const last = items.at(-1)
    const hasOptions = typeof last === "object" && !isTask(last)
    const tasks: Array<unknown> = hasOptions ? items.slice(0, -1) : items
    if (hasOptions) checkKeys("The last argument of a stack", last, known)
    if (!tasks.every(isTask)) throw new Error("A stack takes names, functions, stacks and watches, then its options")
    return new Stack(tasks, { ...(hasOptions ? last : {}), ...fixed })
  }

/** `series` with `{ wait: true }` last, and otherwise `parallel`. */
export const stack = stacking<StackOptions>(["wait", ...HOOKS], {})

/** Runs the tasks in order. Each result is the next one's argument, and the last is the result. */
export const series = stacking<Hooks>(HOOKS, { wait: true })

/** Runs the tasks at once, all with the same argument. The result is an array of theirs. */
export const parallel = stacking<Hooks>(HOOKS, { wait: false })

/** Until it is interrupted, runs `task` with the changed paths whenever the files have been quiet for `delay`. */
export const watch = (
  globs: string | ReadonlyArray<string>,
  task: Task,
  { delay = 100 }: { readonly delay?: Duration.Input } = {}
): Watch => {
  if (!isTask(task)) throw new Error("A watch takes globs, then the task to run")
  return new Watch([globs].flat(), task, delay)
}

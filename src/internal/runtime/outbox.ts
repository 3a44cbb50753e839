/**
 * Change state, then deliver.
 *
 * A resumed fiber continues at once, and so do `run`, a hook and an abort listener. Any of them may throw, or call
 * straight back in. So none runs in the middle of a change: the change appends what must happen next to one list, and
 * one loop empties the list when the change is whole. What a task causes goes to the end of the same list. A chain of
 * loads therefore unwinds on a flat stack however deep it is, and a task that throws is logged and stops no other.
 *
 * The list is one for all services, as a chain may pass through many. It is empty whenever the event loop turns.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"

type Task = () => void

/** Tasks that have run are cut off the list when it has this many, so that an endless chain holds none of them. */
const MOST_DONE = 1024

let tasks: Array<Task | undefined> = []
let next = 0
/** The changes under way, and the loop. */
let holds = 0

const report = (defect: unknown): void => {
  const log = Effect.logError("effect-batchloader: a caller threw as it was answered", Cause.die(defect))
  Effect.runFork(Effect.provideService(log, Logger.LogToStderr, true))
}

/** Calls foreign code as the last step of a change or of a task. */
export const guarded = (task: Task): void => {
  try {
    task()
  } catch (defect) {
    report(defect)
  }
}

const drain = (): void => {
  holds++
  try {
    for (let task = tasks[next]; task !== undefined; task = tasks[next]) {
      tasks[next++] = undefined
      if (next === tasks.length || (next > MOST_DONE && 2 * next > tasks.length)) {
        tasks = next === tasks.length ? [] : tasks.slice(next)
        next = 0
      }
      guarded(task)
    }
  } finally {
    holds--
  }
}

/** Runs `task` after the change under way and the tasks before it; with neither, at once. */
export const deliver = (task: Task): void => {
  tasks.push(task)
  if (holds === 0) drain()
}

/** Makes a change, and holds back all that it delivers until it is whole. */
export const transition = (change: Task): void => {
  holds++
  try {
    change()
  } finally {
    if (--holds === 0 && next < tasks.length) drain()
  }
}

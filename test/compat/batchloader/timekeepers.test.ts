import {
  AbortError,
  LimitedTimekeeper,
  SilentAbortError,
  TimeoutError,
  UnlimitedTimekeeper
} from "effect-batchloader/batchloader"
import { describe, expect, it, vi } from "vitest"
import { advance, held, recorder, useFakeTime, watch } from "./support.ts"

useFakeTime()

const HOOKS = ["create", "forcedRun", "abort", "runTask", "resolveTask", "rejectTask", "waitTask"]

const setUp = (Timekeeper, options = {}) => {
  const { calls, fn, inputs } = held()
  const metrics = recorder(...HOOKS)
  const defaults = { initialDataFactory: () => [], runMs: 100, timeoutMs: 1000, runner: fn }
  const keeper = new Timekeeper({ ...defaults, concurrencyLimit: 1, maxWaitingTimeMs: 500, ...options }, metrics)
  const send = () => {
    const task = keeper.current()
    keeper.run()
    return task
  }
  return { keeper, calls, inputs, send, heard: metrics.heard }
}

describe.each([UnlimitedTimekeeper, LimitedTimekeeper])("$name", (Timekeeper) => {
  it("gathers into one task for runMs, runs it, and resolves it", async () => {
    const { calls, heard, keeper } = setUp(Timekeeper)
    const task = keeper.current()
    const createdAt = Date.now()
    task.data.push("a")
    const waits = [task, task.id].map((which) => watch(keeper.wait(which)))
    await advance(99)
    expect(keeper.current()).toBe(task)
    expect(task).toEqual({ id: expect.any(String), status: "pending", data: ["a"], createdAt, runnedAt: null })
    await advance(1)
    expect(calls[0].input).toBe(task)
    expect([task.status, task.runnedAt, waits]).toStrictEqual(["runned", createdAt + 100, [{}, {}]])
    calls[0].open("ignored")
    await advance(0)
    expect([task.status, calls[0].signal.aborted]).toEqual(["resolved", false])
    expect(waits).toStrictEqual([{ value: undefined }, { value: undefined }])
    expect(heard).toEqual([["create"], ["runTask", 1, task], ["resolveTask", task]])
  })

  it("does not let a task's data be replaced", () => {
    const { keeper } = setUp(Timekeeper)
    expect(() => (keeper.current().data = [])).toThrow(TypeError)
    keeper.clear()
  })

  it("run starts the task before it returns, once, and the next task is a new one", async () => {
    const runner = vi.fn()
    const { heard, keeper, send } = setUp(Timekeeper, { runner })
    const task = send()
    keeper.run()
    expect([task.status, runner.mock.calls]).toEqual(["runned", [[task, expect.any(AbortSignal)]]])
    expect(heard).toEqual([["create"], ["forcedRun"], ["runTask", 1, task]])
    await keeper.wait(task)
    const next = send()
    expect([task.status, next.status, next.id === task.id]).toEqual(["resolved", "runned", false])
  })

  it("a runner's error rejects its task and is its signal's reason, for those who wait late too", async () => {
    const error = new Error("down")
    const runner = vi.fn(() => {
      throw error
    })
    const { heard, keeper, send } = setUp(Timekeeper, { runner })
    const task = send()
    await advance(0)
    await expect(keeper.wait(task)).rejects.toBe(error)
    await expect(keeper.wait(task.id)).resolves.toBeUndefined()
    expect(runner.mock.calls[0][1].reason).toBe(error)
    expect([task.status, heard.slice(3)]).toEqual(["rejected", [["rejectTask", error, task]]])
  })

  it("timeoutMs rejects a task, and its late end changes nothing", async () => {
    const { calls, heard, keeper, send } = setUp(Timekeeper)
    const task = send()
    const wait = watch(keeper.wait(task))
    await advance(999)
    expect(task.status).toBe("runned")
    await advance(1)
    expect(wait.error).toBeInstanceOf(TimeoutError)
    expect(calls[0].signal.reason).toBe(wait.error)
    calls[0].fail(new Error("late"))
    await advance(0)
    expect([task.status, ...heard.slice(3)]).toEqual([
      "rejected",
      ["abort", task, wait.error],
      ["rejectTask", wait.error, task]
    ])
  })

  it("abort wraps its reason in an AbortError, unless that is a LoaderError, and leaves a finished task alone", async () => {
    const { calls, heard, keeper, send } = setUp(Timekeeper)
    const first = send()
    keeper.abort(first.id, "no longer needed")
    expect(calls[0].signal.reason).toMatchObject({ name: "AbortError", cause: "no longer needed" })
    await expect(keeper.wait(first)).rejects.toBe(calls[0].signal.reason)
    const [second, reason] = [send(), new TimeoutError(5)]
    for (const which of [second, second, first, "unknown"]) keeper.abort(which, reason)
    await expect(keeper.wait(second)).rejects.toBe(reason)
    expect(heard.filter(([hook]) => hook === "abort")).toHaveLength(2)
  })

  it.each([true, false])("a task aborted before its start reaches runner with callRejectedTask: %s", async (flag) => {
    const runner = vi.fn((_task, signal) => signal.throwIfAborted())
    const { keeper } = setUp(Timekeeper, { runner, callRejectedTask: flag })
    const task = keeper.current()
    keeper.abort(task)
    const error = await keeper.wait(task).catch((error) => error)
    await advance(100)
    expect([task.status, task.runnedAt, error.constructor]).toEqual(["rejected", null, AbortError])
    expect(runner.mock.calls.map(([given, { reason }]) => [given, reason === error])).toEqual(
      flag ? [[task, true]] : []
    )
  })

  it("clear rejects every task, needs nobody to wait for them, and leaves it usable at once", async () => {
    const { calls, keeper, send } = setUp(Timekeeper)
    const tasks = [send(), send(), keeper.current()]
    keeper.clear()
    expect([...tasks, send()].map(({ status }) => status)).toEqual(["rejected", "rejected", "rejected", "runned"])
    calls.at(-1).open()
    const next = keeper.current()
    await advance(100)
    calls.at(-1).open()
    await keeper.wait(next)
    expect(calls[0].signal.reason).toBeInstanceOf(SilentAbortError)
    for (const task of tasks) await expect(keeper.wait(task)).rejects.toBe(calls[0].signal.reason)
  })

  it("what a runner adds goes into the next task, also during clear", async () => {
    const seen = []
    const runner = ({ data }, signal) => {
      seen.push([...data])
      if (signal.aborted || seen.length === 1) keeper.current().data.push(seen.length)
    }
    const { keeper, send } = setUp(Timekeeper, { runner, callRejectedTask: true })
    send()
    keeper.clear()
    await advance(100)
    expect(seen).toEqual([[], [1], [2]])
  })
})

it("an UnlimitedTimekeeper runs any number of tasks at once", () => {
  const { heard, keeper, send } = setUp(UnlimitedTimekeeper)
  expect([send(), send(), send()].map(({ status }) => status)).toEqual(["runned", "runned", "runned"])
  expect(heard.filter(([hook]) => hook === "runTask").map(([, count]) => count)).toEqual([1, 2, 3])
  keeper.clear()
})

describe("tasks beyond concurrencyLimit", () => {
  it("wait in order, and the next has started by the time that one's end is heard of", async () => {
    const { calls, heard, inputs, keeper, send } = setUp(LimitedTimekeeper, { concurrencyLimit: 2 })
    const tasks = [send(), send(), send(), send(), send()]
    keeper.current()
    expect(keeper.waiting()).toEqual(tasks.slice(2))
    expect(tasks.map(({ status }) => status)).toEqual(["runned", "runned", "pending", "pending", "pending"])
    expect(heard.filter(([hook]) => hook === "waitTask").map(([, count]) => count)).toEqual([1, 2, 3])
    keeper.abort(tasks[2].id)
    calls[1].open()
    await keeper.wait(tasks[1])
    expect([inputs(), keeper.waiting()]).toEqual([[tasks[0], tasks[1], tasks[3]], [tasks[4]]])
    keeper.clear()
  })

  it.each([true, false])("are rejected after maxWaitingTimeMs, with callRejectedTask: %s", async (flag) => {
    const { calls, keeper, send } = setUp(LimitedTimekeeper, { callRejectedTask: flag })
    const [, task] = [send(), send()]
    const wait = watch(keeper.wait(task))
    await advance(499)
    expect(task.status).toBe("pending")
    await advance(1)
    expect([task.status, keeper.waiting(), wait.error]).toEqual(["rejected", [], expect.any(TimeoutError)])
    calls[0].open()
    await advance(0)
    expect(calls.slice(1).map(({ signal }) => signal.reason)).toEqual(flag ? [wait.error] : [])
  })

  it("get their whole timeoutMs once they start", async () => {
    const { calls, send } = setUp(LimitedTimekeeper)
    const [, task] = [send(), send()]
    await advance(400)
    calls[0].open()
    await advance(999)
    expect(task.status).toBe("runned")
    await advance(1)
    expect(task.status).toBe("rejected")
  })
})

import { format } from "node:util"
import {
  createLimiter,
  createDedupe,
  createFold,
  createLoader,
  createLoaderById,
  createQueue,
  createSink,
  json,
  memoryQueueStore,
  memoryStore
} from "effect-batchloader/promise"
import pino from "pino"
import { expect, it, onTestFinished, vi } from "vitest"
import { settle } from "../support/promise.ts"

const refused = Object.assign(new Error("connection refused"), { code: "ECONNREFUSED" })
const FAILED = 'Batcher "rows": 1 pushed items failed'

/** Pushes an item that fails, which is logged as an error. */
const failOnce = async (options, error: unknown = refused) => {
  const sink = createSink({ name: "rows", run: () => Promise.reject(error), ...options })
  await sink.push(1)
  const result = await sink.flush()
  await settle()
  return result
}

const recordingPino = (options = {}) => {
  const lines = []
  return {
    lines,
    logger: pino({ base: null, timestamp: false, ...options }, { write: (line) => lines.push(JSON.parse(line)) })
  }
}

const recordingLogger = () => ({ info: vi.fn(), warn: vi.fn(), error: vi.fn() })

const spyOnConsole = (method) => {
  const spy = vi.spyOn(console, method).mockImplementation(() => {})
  onTestFinished(() => spy.mockRestore())
  return spy
}

it("with no logger, errors and warnings go to stderr and nothing to stdout", async () => {
  const [stdout, stderr] = ["log", "error"].map(spyOnConsole)
  await failOnce({})
  await createLoaderById({ name: "mismatched", run: () => [{ id: "7" }], id: (row) => row.id }).load(7)
  await settle()
  expect([stdout.mock.calls, stderr.mock.calls.map((call) => call.join(" "))]).toEqual([
    [],
    [
      expect.stringMatching(/ERROR.*pushed items failed.*connection refused/s),
      expect.stringMatching(/WARN.*mismatched/)
    ]
  ])
})

it("pino gets the message as msg, and the error with its fields and its stack as err", async () => {
  const { lines, logger } = recordingPino()
  await failOnce({ logger: logger.child({ request: 7 }) })
  const err = { type: "Error", message: refused.message, code: refused.code, stack: refused.stack }
  expect(lines).toEqual([{ level: 50, request: 7, msg: FAILED, err }])
})

it("pino gets the error under its own errorKey, and one that is no Error as it is", async () => {
  const { lines, logger } = recordingPino({ errorKey: "error" })
  await failOnce({ logger })
  await failOnce({ logger }, "busy")
  expect(lines).toMatchObject([
    { msg: FAILED, error: { code: refused.code } },
    { msg: FAILED, err: "busy" }
  ])
})

it("the console gets the message and then the error, whatever is in a name", async () => {
  const spy = spyOnConsole("error")
  await failOnce({ logger: console })
  expect(spy.mock.calls).toEqual([[FAILED, refused]])
  await failOnce({ logger: console, name: "100%done" })
  expect(format(...spy.mock.calls[1])).toMatch(/"100%done".*connection refused/)
})

it("a store that fails is a warning, and its recovery a line of info, and neither goes to the console", async () => {
  const spies = ["log", "error"].map(spyOnConsole)
  const logger = recordingLogger()
  const store = new Map()
  vi.spyOn(store, "get").mockRejectedValueOnce(refused)
  const loader = createLoader({ name: "users", run: (ids) => ids, cache: { store }, logger })
  expect([await loader.load(1), await loader.load(2)]).toEqual([1, 2])
  await settle()
  expect(logger.warn.mock.calls).toEqual([[expect.stringContaining("loads go on without it"), expect.any(Error)]])
  expect(logger.info.mock.calls).toEqual([['Loader "users": the cache store works again']])
  expect([logger.error, ...spies].flatMap((spy) => spy.mock.calls)).toEqual([])
})

it("a queue's consumer logs to the queue's logger", async () => {
  const logger = recordingLogger()
  const queue = createQueue({ name: "jobs", store: memoryQueueStore(), codec: json, logger })
  onTestFinished(queue.close)
  await queue.offer(1)
  queue.consume({ run: () => Promise.reject(refused) })
  await vi.waitFor(
    () => expect(logger.error).toHaveBeenCalledWith(expect.stringContaining("1 items failed"), refused),
    20_000
  )
})

it("loaders of one name in one store each log to their own logger", async () => {
  const store = memoryStore()
  const [first, second] = [recordingLogger(), recordingLogger()]
  const onEvent = (event) => event._tag === "BatchStarted" && Promise.reject(refused)
  const [, loader] = [first, second].map((logger) =>
    createLoader({ name: "users", run: (ids) => ids, cache: { store }, onEvent, logger })
  )
  await loader.load(1)
  await settle()
  expect([first.error.mock.calls, second.error.mock.calls]).toEqual([[], [['Loader "users": onEvent failed', refused]]])
})

it.each([
  [
    "throws",
    () => {
      throw new Error("the disk is full")
    }
  ],
  ["rejects", () => Promise.reject(new Error("the disk is full"))]
])("a logger that %s disturbs nothing, and is called again", async (_how, fail) => {
  const logger = { ...recordingLogger(), error: vi.fn(fail) }
  const failure = { succeeded: 0, failed: 1 }
  expect([await failOnce({ logger }), await failOnce({ logger })]).toEqual([failure, failure])
  expect(logger.error).toHaveBeenCalledTimes(2)
})

it("a logger may write through a sink", async () => {
  const written = []
  const lines = createSink({ run: (batch) => written.push(...batch) })
  await failOnce({ logger: { info: lines.push, warn: lines.push, error: (message) => lines.push(message) } })
  await lines.close()
  expect(written).toEqual([FAILED])
})

it.each([createSink, createFold, createLoader, createDedupe, createLimiter, createQueue])(
  "%o refuses a logger that lacks a level",
  (create) => {
    expect(() => create({ logger: { info() {}, error() {} } })).toThrow("logger takes console, a pino logger or any")
  }
)

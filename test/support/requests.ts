// What tests share that play requests on both faces.
import { Effect, Scope } from "effect"
import * as EffectApi from "effect-batchloader"
import * as PromiseApi from "effect-batchloader/promise"
import { AsyncLocalStorage } from "node:async_hooks"
import { afterAll, onTestFinished } from "vitest"
import { facesOf } from "./faces.ts"
import { VirtualTime } from "./virtualTime.ts"

export const FACES = Object.entries(facesOf(EffectApi, PromiseApi))

const storage = new AsyncLocalStorage<string>()
// One that is enabled slows every promise of the test files that follow.
afterAll(() => storage.disable())

/** Runs `task` in the async context of the request with this name. */
export const asRequest = <A>(name: string, task: () => A): A => storage.run(name, task)

export const currentRequest = () => storage.getStore()

/** Puts the test on virtual time until it ends. */
export const virtualTime = () => {
  const time = new VirtualTime()
  onTestFinished(() => time.restore())
  return time
}

/** Each constructor of a loader, as a function of the options and of what gives one key's value. */
export const loadersOf = (face) => {
  const rowsOf = (valueOf) => (keys) => Promise.all(keys.map(async (key) => ({ key, value: await valueOf(key) })))
  const reading = (loader, read) => ({
    ...loader,
    load: (key) => loader.load(key).then(read),
    loadMany: (keys) => loader.loadMany(keys).then((found) => found.map(read))
  })
  const id = ({ key }) => (typeof key === "object" ? { ...key, isOfRow: true } : key)
  return Object.entries({
    "a loader": (options, valueOf) => face.createLoader({ ...options, run: (keys) => Promise.all(keys.map(valueOf)) }),
    "an each-loader": (options, valueOf) => face.createEachLoader({ ...options, run: (key) => valueOf(key) }),
    "a loader by id": (options, valueOf) =>
      reading(face.createLoaderById({ ...options, id, run: rowsOf(valueOf) }), (row) => row?.value),
    "a grouped loader": (options, valueOf) =>
      reading(face.createGroupedLoader({ ...options, id, run: rowsOf(valueOf) }), (rows) => rows[0]?.value)
  })
}

export const collect = async (source: AsyncIterable<unknown>) => {
  const items = []
  for await (const item of source) items.push(item)
  return items
}

/** Builds a service of the Effect API in a scope that stays open. */
export const build = (make, scope = Scope.makeUnsafe()) => Effect.runSync(Scope.provide(make, scope))

/** Starts a caller whose handler throws on the stack that answers it. */
export const thrower = (effect) =>
  Effect.runCallback(effect, {
    onExit: () => {
      throw new Error("a caller's bug")
    }
  })

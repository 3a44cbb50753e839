// Uses every kind of window, limit and cache, closes nothing, and prints each case that left a timer behind.
import { Effect } from "effect"
import { Cache, Window } from "effect-batchloader"
import { faces, slowStore } from "./faces.mjs"

const HOUR = 3_600_000
const name = "numbers"
const run = async (keys) => keys
const hang = () => new Promise(() => {})
const turns = async () => {
  for (let turn = 0; turn < 40; turn++) await new Promise((resolve) => setImmediate(resolve))
}

const windows = {
  tick: Window.tick,
  manual: Window.manual,
  fixed: Window.fixed(HOUR),
  debounce: Window.debounce(HOUR),
  interval: Window.interval(HOUR, { minSize: 5, maxAge: HOUR }),
  custom: Window.custom(Effect.sleep(HOUR))
}
const limits = {
  concurrency: { concurrency: 1 },
  rate: { rate: { limit: 1, per: HOUR } },
  gap: { gap: HOUR },
  endless: { timeout: Infinity, maxWait: Infinity }
}
const stores = { memory: Cache.memory, none: Cache.none, map: () => new Map(), slow: slowStore }

/** Starts a load, and leaves once it has gone as far as it can. */
const abandon = async (loader) => {
  const controller = new AbortController()
  const load = loader.load(9, { signal: controller.signal }).catch(() => {})
  await turns()
  controller.abort()
  await load
}

function* casesOf(face) {
  for (const [kind, window] of Object.entries(windows)) {
    yield [`${kind} window, unused`, () => face.loader({ run, window })]
    yield [`${kind} window, filled`, () => face.loader({ run, window, maxSize: 2 }).loadMany([1, 2])]
    yield [`${kind} window, abandoned`, () => abandon(face.loader({ run, window }))]
    for (const end of ["flush", "clear"]) {
      const sink = face.sink({ run, window, onError: () => {} })
      yield [`${kind} window, ${end}`, () => sink.push(1).then(() => sink[end]())]
    }
  }
  for (const window of [2, Window.debounce(2), Window.interval(2), Window.custom(Effect.sleep(2))]) {
    yield ["a window that ends by itself", () => face.loader({ run, window }).load(1)]
  }
  for (const [kind, limit] of Object.entries(limits)) {
    for (const options of [limit, { limiter: face.limiter(limit) }]) {
      const loader = face.loader({ run, ...options })
      yield [`${kind} limit`, () => loader.load(1)]
      yield [`${kind} limit, abandoned`, () => abandon(loader)]
    }
  }
  for (const [kind, store] of Object.entries(stores)) {
    const cache = { ttl: HOUR, staleFor: HOUR, staleIfError: HOUR, errorTtl: HOUR }
    const loader = face.loader({ name, run, cache }, store())
    yield [`${kind} cache`, () => loader.load(1).then(() => Promise.all([loader.load(1), loader.invalidate(2)]))]
  }
  const broken = { ...slowStore(), get: () => Promise.reject(new Error("down")) }
  const fail = () => Promise.reject(new Error("down"))
  yield ["a store that fails", () => face.loader({ name, run, cache: {} }, broken).load(1)]
  yield ["a retry, abandoned", () => abandon(face.loader({ run: fail, retry: { times: 1, delay: HOUR } }))]
  yield ["a run that hangs, abandoned", () => abandon(face.loader({ run: hang }))]
  yield [
    "a run that times out",
    () =>
      face
        .loader({ run: hang, timeout: 2 })
        .load(1)
        .catch(() => {})
  ]
  yield ["a dedupe", () => face.dedupe({ run }).call(1)]
}

const timers = () => process.getActiveResourcesInfo().filter((resource) => resource === "Timeout").length

const leaks = []
let cases = 0
for (const [title, use] of casesOf(faces[process.argv[2]])) {
  const before = timers()
  await use()
  await turns()
  if (timers() > before) leaks.push(title)
  cases++
}
console.log(JSON.stringify({ cases, leaks }))

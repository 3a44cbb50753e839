// Leaves work pending, one kind at a time, with nothing else to keep the process alive. Prints each kind that survived.
import { Effect } from "effect"
import { Window } from "effect-batchloader"
import { faces, slowStore } from "./faces.mjs"

const face = faces[process.argv[2]]
const HOUR = 3_600_000
const endless = { timeout: Infinity, maxWait: Infinity }
const run = async (keys) => keys
const hang = () => new Promise(() => {})

const pushed = async (options, prepare) => {
  const sink = face.sink({ run, onError: () => {}, ...options })
  await prepare?.(sink)
  await sink.push(1)
  return sink.clear
}
const asked = (service, method = "load") => {
  service[method](1).catch(() => {})
  return service.clear
}
const spend = (sink) => sink.submit(0)

/** Each gives the function that ends its work. */
const cases = {
  "a manual window": () => pushed({ window: Window.manual }),
  "a fixed window": () => pushed({ window: HOUR }),
  "a debounce": () => pushed({ window: Window.debounce(HOUR) }),
  "a beat": () => pushed({ window: Window.interval(HOUR) }),
  "a custom window": () => pushed({ window: Window.custom(Effect.never) }),
  "a pause": () => pushed({}, (sink) => sink.pause()),
  "a rate": () => pushed({ rate: { limit: 1, per: HOUR } }, spend),
  "a gap": () => pushed({ gap: HOUR }, spend),
  "a retry": () => pushed({ run: () => Promise.reject(new Error("down")), retry: { times: 1, delay: HOUR } }),
  "a run with no timeout": () => asked(face.loader({ run: hang, ...endless })),
  "a store": () => asked(face.loader({ name: "numbers", run: hang, cache: {} }, { ...slowStore(), get: hang })),
  "a dedupe": () => asked(face.dedupe({ run: hang, timeout: Infinity }), "call")
}

/** This timer does not keep the process alive, so it fires only if something else does. */
const outlast = () => new Promise((resolve) => setTimeout(resolve, 50).unref())
const timers = () => process.getActiveResourcesInfo().filter((resource) => resource === "Timeout").length

for (const [title, begin] of Object.entries(cases)) {
  const end = await begin()
  await outlast()
  console.log(title)
  await end()
  // The next case must not live on this one's timers.
  while (timers() > 0) await new Promise((resolve) => setImmediate(resolve))
}

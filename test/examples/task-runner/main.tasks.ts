import { PassThrough, Readable, Writable } from "node:stream"
import { setImmediate as aTurn } from "node:timers/promises"
import * as Effect from "effect/Effect"
import { asapScheduler, Observable, observeOn, of, throwError } from "rxjs"
import { parallel, series, stack } from "../../../examples/task-runner/api.ts"

const show = (input) => console.log(JSON.stringify(input))
const say = (text) => () => console.log(text)
const tell =
  (label) =>
  (_, { params, settings }) =>
    show({ label, params, settings })
const append =
  (text) =>
  async (input = "") =>
    input + text
const fails = async () => {
  await aTurn()
  throw new Error("broken")
}
const hangs = (_, { signal }) => new Promise(() => signal.addEventListener("abort", say("aborted")))

/** Two functions, neither of which can end before the other has started. */
const meeting = () => {
  let first
  const meet = (result) => () =>
    new Promise((resolve) => {
      if (first === undefined) return (first = () => resolve(result))
      first()
      first = undefined
      resolve(result)
    })
  return [meet("left"), meet("right")]
}

let running = 0
let peak = 0
const busy = async () => {
  peak = Math.max(peak, ++running)
  await aTurn()
  await aTurn()
  running--
}

const hooksOf = (label) => ({
  onStart: ({ name }) => console.log(`${label} start ${name}`),
  onEnd: ({ name, millis, result }) => console.log(`${label} end ${name} ${result} ${millis > 0}`),
  onError: ({ name, millis, error }) => console.log(`${label} error ${name} ${error.message} ${millis > 0}`)
})

const twice = series(append("a"), append("b"))
const stuck = parallel("stuck:promise", "stuck:callback", "stuck:stream", "stuck:observable", "stuck:effect")

export const tasks = {
  default: say("the default"),
  one: async () => 1,
  fails,
  hangs,

  "by:(callback)": series((_, __, done) => setImmediate(() => done(null, "called back")), show),
  "by:(promise)": series(() => aTurn("resolved"), show),
  "by:(observable)": series(() => of("first", "last").pipe(observeOn(asapScheduler)), show),
  "by:(effect)": series(() => Effect.as(Effect.yieldNow, "succeeded"), show),
  "by:(value)": series(() => 0, show),
  "by:(readable)": series(() => Readable.from(Array(100).keys()).on("end", say("read")), say("next")),
  "by:(writable)": series(() => {
    const write = (chunk, _, done) => setImmediate(() => done(console.log(`wrote ${chunk}`)))
    return Readable.from(["a", "b"]).pipe(new Writable({ write }))
  }, say("next")),

  "failing:(callback)": (_, __, done) => setImmediate(() => done(new Error("broken"))),
  "failing:(promise)": fails,
  "failing:(stream)": () => new PassThrough().destroy(new Error("broken")),
  "failing:(observable)": () => throwError(() => new Error("broken")),
  "failing:(effect)": () => Effect.fail(new Error("broken")),
  "failing:(throw)": () => {
    throw new Error("broken")
  },
  "failing:(async-callback)": (_, __, done) => fails().then(done),
  "returns-stack": () => series("one"),

  "stuck:(promise)": hangs,
  "stuck:(callback)": (_, { signal }, _done) => signal.addEventListener("abort", say("called off")),
  "stuck:(stream)": () => new Writable({ destroy: say("destroyed") }),
  "stuck:(observable)": () => new Observable(() => say("unsubscribed")),
  "stuck:(effect)": () =>
    Effect.ensuring(
      Effect.never,
      Effect.promise(() => aTurn().then(say("finalized")))
    ),
  stuck,
  sibling: series(parallel(stuck, "fails"), say("never")),

  c: append("c"),
  series: series(append("a"), append("b"), "c", show),
  parallel: series(parallel(...meeting(), "one"), show),
  waits: stack(append("a"), "c", show, { wait: true }),
  "waits-not": series(stack(...meeting(), { wait: false }), stack(...meeting()), show),
  nested: series(append("-"), parallel(twice, series(twice, "c", twice), parallel("c")), show),
  stops: series("fails", say("never")),

  hooked: series(series("one", parallel(show), hooksOf("stack")), "c"),
  "hooked-failure": stack("fails", hooksOf("stack")),
  "hooked-partly": parallel("one", { onStart: hooksOf("stack").onStart }),
  "bad-hook": series("one", { onEnd: () => JSON.parse("{") }),

  "make:mode": tell("bare"),
  "make:mode(v\\d+(?:-rc)?)": tell("regexp"),
  "make:(v1)": tell("fixed"),
  "make:mode:target": series(tell("two")),
  "make:mode:(web)": tell("fixed last"),
  "make:(dev):target": tell("fixed first"),

  base: { settings: { from: "base", colour: "red" } },
  child: { parent: "base", settings: { from: "child", size: 1 }, run: tell("child") },
  "grandchild:id": { parent: "child", settings: { size: 2 } },
  hasty: { timeout: 20 },
  late: { parent: "hasty", run: hangs },
  patient: { timeout: "1 hour", run: () => Effect.sleep(100) },

  "has-unknown": series(say("never"), "missing"),
  ping: series(say("never"), "pong"),
  pong: parallel("ping"),

  shared: () => aTurn("shared result"),
  left: series("shared", show),
  right: series("shared", show),
  again: series("left", "right"),
  echo: (input) => aTurn(input),
  arguments: series(parallel(...[1, 1, 2, { id: 3 }, { id: 4 }].map((input) => series(() => input, "echo"))), show),

  deep: parallel(busy, series(busy, parallel(busy, busy))),
  deeper: series(parallel("deep", series(parallel("deep", busy), "deep")), busy),
  crowd: series(
    () => void (peak = 0),
    parallel("deeper", busy, busy, busy),
    () => console.log(`peak ${peak}`)
  ),
  queued: parallel("fails", say("never"), say("never"))
}

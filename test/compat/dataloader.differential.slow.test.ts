// Random programs run against dataloader and the drop-in. All that they can observe must be the same, in the same order.
import Original from "dataloader"
import DataLoader from "effect-batchloader/dataloader"
import { Effect, Random } from "effect"
import { expect, it } from "vitest"

const PROGRAMS = 1500
const OBJECTS = [{ id: 1 }, { id: 1 }, { id: 2 }]
const KEYS = [0, 1, 2, 3, "1", "", false, NaN, ...OBJECTS]
const ENDINGS = [
  "values",
  "values",
  "values",
  "values",
  "errors",
  "errors",
  "arrayLike",
  "reentrant",
  "rejects",
  "throws",
  "short",
  "noPromise",
  "noArray"
]

const times = (count, make) => Effect.flatMap(count, (length) => Effect.all(Array.from({ length }, () => make)))
const upTo = (most) => Random.nextIntBetween(0, most)
const aKey = Random.choice(KEYS)

const aProgram = Effect.all({
  batch: Random.choice([undefined, undefined, undefined, true, false]),
  maxBatchSize: Random.choice([undefined, undefined, 1, 2, 2.5, 3]),
  cache: Random.choice([undefined, undefined, undefined, false]),
  cacheKey: Random.nextBoolean,
  cacheMap: Random.choice(["default", "spied", "spied", "none"]),
  schedule: Random.choice(["default", "default", "byHand", "microtask"]),
  endings: times(Effect.succeed(8), Effect.all({ kind: Random.choice(ENDINGS), held: Random.nextBoolean })),
  steps: times(
    Random.nextIntBetween(5, 40),
    Effect.all({
      action: Random.choice([
        "load",
        "load",
        "load",
        "chain",
        "chain",
        "loadMany",
        "clear",
        "clearAll",
        "prime",
        "primeError",
        "primePromise",
        "job",
        "turn",
        "turn",
        "send",
        "release"
      ]),
      key: aKey,
      keys: times(upTo(4), aKey),
      pick: upTo(5)
    })
  )
})

const turn = () => new Promise((resolve) => setImmediate(resolve))
const show = (value) =>
  value instanceof TypeError
    ? "TypeError"
    : value instanceof Error
      ? value.message
      : OBJECTS.includes(value)
        ? `object ${OBJECTS.indexOf(value)}`
        : `${typeof value} ${String(value)}`

const traceOf = async (Loader, program) => {
  const trace = []
  const sends = []
  const releases = []
  const watch = (name, promise) =>
    promise.then(
      (value) => trace.push(`${name} gave ${[value].flat().map(show).join()}`),
      (error) => trace.push(`${name} failed with ${show(error)}`)
    )
  let calls = 0
  const batchLoadFn = function (keys) {
    const call = calls++
    const { held, kind } = program.endings[call % program.endings.length]
    trace.push(`batch ${call} of ${keys.map(show).join()}`)
    const values = keys.map((key, index) =>
      kind === "errors" && index % 2 === 0 ? new Error(`slot ${call}`) : `${call}:${show(key)}`
    )
    if (kind === "throws") throw new Error("thrown")
    if (kind === "noPromise") return values
    if (kind === "reentrant" && call < 20) void watch(`inner ${call}`, this.load(`inner ${call % 3}`))
    const answer =
      { short: values.slice(1), noArray: 5, arrayLike: Object.assign({ length: values.length }, values) }[kind] ??
      values
    return new Promise((resolve, reject) => {
      const end = () => (kind === "rejects" ? reject(new Error(`whole ${call}`)) : resolve(answer))
      if (held) releases.push(end)
      else end()
    })
  }
  const map = new Map()
  const spied = Object.fromEntries(
    ["get", "set", "delete", "clear"].map((name) => [
      name,
      (...args) => (trace.push(`${name} ${show(args[0])}`), map[name](...args))
    ])
  )
  const loader = new Loader(batchLoadFn, {
    batch: program.batch,
    maxBatchSize: program.maxBatchSize,
    cache: program.cache,
    cacheKeyFn: program.cacheKey ? (key) => key.id ?? key : undefined,
    cacheMap: { spied, none: null }[program.cacheMap],
    batchScheduleFn: {
      byHand: (send) => trace.push(`schedule ${sends.push(send)}`),
      microtask: queueMicrotask.bind(undefined)
    }[program.schedule]
  })
  const callOne = (list, pick) => list.splice(pick % (list.length || 1), 1)[0]?.()
  for (const [index, { action, key, keys, pick }] of program.steps.entries()) {
    const next = () => loader.load(KEYS[pick])
    if (action === "load") void watch(index, loader.load(key))
    else if (action === "chain") void watch(index, loader.load(key).then(next, next))
    else if (action === "loadMany") void watch(index, loader.loadMany(keys))
    else if (action === "clear") loader.clear(key)
    else if (action === "clearAll") loader.clearAll()
    else if (action === "prime") loader.prime(key, `primed ${index}`)
    else if (action === "primeError") loader.prime(key, new Error(`primed ${index}`))
    else if (action === "primePromise") loader.prime(key, Promise.resolve(`promised ${index}`))
    else if (action === "job") await Promise.resolve()
    else if (action === "turn") await turn()
    else callOne(action === "send" ? sends : releases, pick)
  }
  await turn()
  while (sends.length + releases.length > 0) {
    callOne(sends, 0)
    callOne(releases, 0)
    await turn()
  }
  return trace
}

it(`${PROGRAMS} seeded programs give the same batches, cache calls and outcomes, in the same order`, async () => {
  let batches = 0
  for (let seed = 0; seed < PROGRAMS; seed++) {
    const program = Effect.runSync(Random.withSeed(aProgram, seed))
    await turn()
    const expected = await traceOf(Original, program)
    await turn()
    expect(await traceOf(DataLoader, program), `seed ${seed}`).toEqual(expected)
    batches += expected.filter((line) => line.startsWith("batch")).length
  }
  expect(batches).toBeGreaterThan(PROGRAMS * 3)
})

import { Effect } from "effect"
import { Cache, Errors } from "effect-batchloader"
import type { World } from "./world.ts"

export const STORE_TIMEOUT = 20
export const GIVE_UP_AFTER = 9

/** The stores that give leases. In a contested one, another process holds every lease and never finishes. */
export const LEASING = new Set(["leasing", "contested"])

/** A remote store whose calls fail, stall and overtake each other. One that gives leases honours them. */
const unreliable = (world: World, script, kind: string): Cache.Store => {
  const entries = new Map()
  const leases = new Map()
  const remote = (name: string, args: Array<unknown>, apply) => {
    const plan = script.nextStoreCall()
    const own = args.map((arg) => (typeof arg === "string" ? arg : { ...arg }))
    if (plan.mutates) for (const arg of args.splice(0)) if (typeof arg === "object") arg.key = "changed"
    const refuse = Effect.fail(new Errors.CacheError({ message: "the store refused" }))
    const applied = Effect.sync(() => {
      world.note("store", `${name} ${JSON.stringify(own)}`)
      return apply(own, plan)
    }).pipe(Effect.tap(world.delay(plan.after)))
    const faults = {
      fail: refuse,
      failAfter: Effect.andThen(applied, refuse),
      die: Effect.die("store"),
      hang: Effect.never,
      garble: Effect.as(applied, [null])
    }
    if (plan.end !== "succeed") world.note(`store ${plan.end}`, name)
    if (plan.end === "throw") throw new Error("the store threw")
    return world.track(Effect.andThen(world.delay(plan.before), faults[plan.end] ?? applied))
  }
  const lookUp = (key: string, { heldElsewhere }) => {
    const held = entries.get(key)
    const entry = held?.expiresAt > world.now ? held : undefined
    if (!LEASING.has(kind) || entry?.freshUntil > world.now) return { entry }
    if (!leases.has(key)) leases.set(key, `lease ${++world.moment}`)
    const isHeld = heldElsewhere ?? (kind === "contested" || undefined)
    return { entry, lease: leases.get(key), heldElsewhere: isHeld && { retryIn: 3, giveUpAfter: GIVE_UP_AFTER } }
  }
  const write = ({ key, value, ttl = Infinity, grace = 0, lease }) => {
    if (lease !== undefined && leases.get(key) !== lease) return
    leases.delete(key)
    entries.set(key, { value, freshUntil: world.now + ttl, expiresAt: world.now + ttl + grace })
  }
  const remove = (key: string) => [entries, leases].forEach((map) => map.delete(key))
  const release = ({ key, lease }) => leases.get(key) === lease && leases.delete(key)
  const namespace = {
    read: (keys) => remote("read", keys, (own, plan) => own.map((key) => lookUp(key, plan))),
    write: (writes) => remote("write", writes, (own) => own.forEach(write)),
    remove: (keys) => remote("remove", keys, (own) => own.forEach(remove)),
    clear: Effect.suspend(() => remote("clear", [], () => [entries, leases].forEach((map) => map.clear()))),
    release: (given) => remote("release", given, (own) => own.forEach(release))
  }
  return { timeout: STORE_TIMEOUT, namespace: () => namespace }
}

/** A store that answers at once, or throws. */
const brittle = (world: World, script): Cache.Store => {
  const namespace = Cache.memory().namespace("model")
  const orThrow =
    (method: string) =>
    (...args) => {
      if (script.nextStoreCall().end === "succeed") return namespace.immediate[method](...args)
      world.note("store throw", method)
      throw new Error("the store threw")
    }
  const immediate = { get: orThrow("get"), set: orThrow("set"), delete: orThrow("delete"), clear: orThrow("clear") }
  return { namespace: () => ({ ...namespace, immediate }) }
}

export const storeOf = (world: World, script, kind: string): Cache.Store => {
  if (kind === "none") return Cache.none()
  if (kind === "memory" || kind === "tiny") return Cache.memory({ capacity: kind === "tiny" ? 2 : 100 })
  return kind === "brittle" ? brittle(world, script) : unreliable(world, script, kind)
}

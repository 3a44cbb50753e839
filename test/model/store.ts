import { Effect } from "effect"
import { Cache, Errors } from "effect-batchloader"
import type { World } from "./world.ts"

export const STORE_TIMEOUT = 20
export const GIVE_UP_AFTER = 9

/** A remote store whose calls fail, stall and overtake each other. One that gives leases honours them. */
const unreliable = (world: World, script, givesLeases: boolean): Cache.Store => {
  const entries = new Map()
  const leases = new Map()
  const remote = (name: string, apply) =>
    Effect.suspend(() => {
      const plan = script.nextStoreCall()
      const refuse = Effect.fail(new Errors.CacheError({ message: "the store refused" }))
      const applied = Effect.sync(() => {
        world.note("store", name)
        return apply(plan)
      }).pipe(Effect.tap(world.delay(plan.after)))
      const faults = {
        fail: refuse,
        failAfter: Effect.andThen(applied, refuse),
        die: Effect.die("store"),
        hang: Effect.never
      }
      if (plan.end in faults) world.note(`store ${plan.end}`, name)
      return world.track(Effect.andThen(world.delay(plan.before), faults[plan.end] ?? applied))
    })
  const lookUp = (key: string, { heldElsewhere }) => {
    const held = entries.get(key)
    const entry = held?.expiresAt > world.now ? held : undefined
    if (!givesLeases || entry?.freshUntil > world.now) return { entry }
    if (!leases.has(key)) leases.set(key, `lease ${++world.moment}`)
    return { entry, lease: leases.get(key), heldElsewhere: heldElsewhere && { retryIn: 3, giveUpAfter: GIVE_UP_AFTER } }
  }
  const write = ({ key, value, ttl = Infinity, grace = 0, lease }) => {
    if (lease !== undefined && leases.get(key) !== lease) return
    leases.delete(key)
    entries.set(key, { value, freshUntil: world.now + ttl, expiresAt: world.now + ttl + grace })
  }
  const remove = (key: string) => [entries, leases].forEach((map) => map.delete(key))
  const release = ({ key, lease }) => leases.get(key) === lease && leases.delete(key)
  const namespace = {
    read: (keys) => remote(`read ${keys.join(" ")}`, (plan) => keys.map((key) => lookUp(key, plan))),
    write: (writes) => remote(`write ${JSON.stringify(writes)}`, () => writes.forEach(write)),
    remove: (keys) => remote(`remove ${keys.join(" ")}`, () => keys.forEach(remove)),
    clear: remote("clear", () => [entries, leases].forEach((map) => map.clear())),
    release: (given) => remote("release", () => given.forEach(release))
  }
  return { timeout: STORE_TIMEOUT, namespace: () => namespace }
}

export const storeOf = (world: World, script, kind: string): Cache.Store => {
  if (kind === "none") return Cache.none()
  if (kind === "memory" || kind === "tiny") return Cache.memory({ capacity: kind === "tiny" ? 2 : 100 })
  return unreliable(world, script, kind === "leasing")
}

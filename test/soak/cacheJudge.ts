/** The rows behind the fleet's cache. It orders loads and changes, and judges every answer. */
import { setTimeout as sleep } from "node:timers/promises"
import type { Random } from "../model/random.ts"
import { KILLED, type Remote } from "./remote.ts"
import type { Tally } from "./tally.ts"

export const CACHE_TIMEOUT = 300
/** How long the manual lets a local copy outlive another process's invalidation. */
const LOCAL_LAG = 3000
const ROWS = 300
const HOT_ROWS = 10

interface Row {
  readonly key: string
  version: number
  /** The changes that have returned, oldest first, each with the highest version that had by then. */
  readonly changes: Array<{ at: number; floor: number }>
  /** A prime that lands after a later change is the caller's fault, so a row does not change while one may land. */
  isPriming: boolean
}

export class CacheJudge {
  private readonly rows = new Map<string, Row>()
  /** For each member and row: its loads under way, and the last change that it made itself. */
  private readonly views = new WeakMap<Remote, Map<Row, { loads: Set<{ at: number }>; floor: number }>>()
  private singles = 0

  constructor(
    private readonly tally: Tally,
    private readonly random: Random
  ) {
    for (let index = 0; index < ROWS; index++) {
      const key = `row ${index}`
      this.rows.set(key, { key, version: 0, changes: [], isPriming: false })
    }
  }

  /** Reads first and waits afterwards, so that changes overtake the answer. */
  async fetch(keys: Array<string>) {
    const { chance, pick } = this.random
    const slots = keys.map((key) => (chance(0.01) ? { refused: `no ${key}` } : this.valueOf(key)))
    this.tally.note("keys fetched", keys.length)
    await sleep(pick(0, 0, 2, 10, 40))
    return slots
  }

  act(member: Remote): void {
    const { below, chance } = this.random
    const row = this.rows.get(`row ${below(chance(0.3) ? HOT_ROWS : ROWS)}`)
    if (chance(0.2)) this.loadSingle(member)
    else if (chance(0.96) || row.isPriming) this.load(member, row)
    else if (chance(0.003)) this.change(member, "invalidateAll", [...this.rows.values()])
    else this.change(member, chance(0.25) ? "prime" : "invalidate", [row])
  }

  /** Whether what one member primes reaches the other without a fetch, which would give version 0. */
  async isShared(writer: Remote, reader: Remote): Promise<boolean> {
    const key = `single ${++this.singles}`
    await writer.ask(5000, "prime", key, { key, version: 1 })
    return (await reader.ask(5000, "load", key))?.version === 1
  }

  private valueOf(key: string) {
    return { key, version: this.rows.get(key)?.version ?? 0 }
  }

  private viewOf(member: Remote, row: Row) {
    if (!this.views.has(member)) this.views.set(member, new Map())
    const views = this.views.get(member)
    if (!views.has(row)) views.set(row, { loads: new Set(), floor: 0 })
    return views.get(row)
  }

  /** A key that is never asked for again, so that whatever is kept for it shows in the heap. Some callers leave. */
  private loadSingle(member: Remote): void {
    const key = `single ${++this.singles}`
    const patience = this.random.maybe(0.3, 0, 3, 10)
    member.order(patience === undefined ? "load" : "loadBriefly", [key, patience], (answer) => {
      if (patience === undefined || answer.error !== "left") this.check(member, key, answer, 0)
    })
  }

  /**
   * A load gets nothing older than a change of its own process that has returned. The changes of others bind it too,
   * save those that the manual excuses: made while a load whose work it may share was under way, or within the lag.
   */
  private load(member: Remote, row: Row): void {
    const view = this.viewOf(member, row)
    const load = { at: performance.now() }
    const [oldest] = view.loads.add(load)
    const bindingUntil = oldest.at - (member.settings.local ? LOCAL_LAG : 0)
    const floor = Math.max(view.floor, row.changes.findLast(({ at }) => at < bindingUntil)?.floor ?? 0)
    member.order("load", [row.key], (answer) => {
      view.loads.delete(load)
      this.check(member, row.key, answer, floor)
    })
  }

  private check({ settings: { name } }: Remote, key: string, { error, value }, floor: number): void {
    const { tally } = this
    if (error === KILLED) return
    tally.note("loads")
    if (error !== undefined) return tally.require("wrong", error === `no ${key}`, `${name} failed ${key}: ${error}`)
    const isRight = value?.key === key && value.version >= floor && value.version <= this.valueOf(key).version
    tally.require("wrong", isRight, `${name} gave ${JSON.stringify(value)} for ${key}, after version ${floor}`)
  }

  private change(member: Remote, order: string, rows: Array<Row>): void {
    const changed = rows.filter((row) => !row.isPriming).map((row) => ({ row, version: ++row.version }))
    const [first] = rows
    const args = { invalidateAll: [], invalidate: [first.key], prime: [first.key, this.valueOf(first.key)] }[order]
    if (order === "prime") first.isPriming = true
    member.order(order, args, ({ error }) => {
      if (order === "prime") setTimeout(() => (first.isPriming = false), error ? 2 * CACHE_TIMEOUT : 0)
      this.tally.note(error === undefined ? "changes" : "changes that failed")
      if (error !== undefined) {
        return this.tally.require("wrong", error === KILLED || error === "CacheError", `${order} failed: ${error}`)
      }
      for (const { row, version } of changed) {
        const view = this.viewOf(member, row)
        view.floor = Math.max(view.floor, version)
        row.changes.push({ at: performance.now(), floor: Math.max(version, row.changes.at(-1)?.floor ?? 0) })
      }
    })
  }
}

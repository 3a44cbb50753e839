import * as Effect from "effect/Effect"

/** A string in an id. One that is followed by a bracket is the name of a class. */
const STRINGS = /"((?:[^"\\]|\\.)*)"([({])?/g

/** The first class in these ids whose name a bundler may change, which it does not do to a built-in one. */
const classIn = (ids: ReadonlyArray<string>): string | undefined => {
  for (const id of ids) {
    if (id[0] !== "#" || !/"[({]/.test(id)) continue
    for (const [, name = "", bracket] of id.matchAll(STRINGS)) if (bracket && !(name in globalThis)) return name
  }
  return undefined
}

/** What one store warns of. Each fault would recur with every call, so it is logged once for each label. */
export class Warnings {
  private readonly given = new Set<string>()

  undecodable(label: string, count: number): Effect.Effect<void> {
    return this.once("entries", label, () => count > 0 && `${count} entries did not decode, and count as misses`)
  }

  /** For a store that processes share. */
  classNames(label: string, ids: ReadonlyArray<string>): Effect.Effect<void> {
    return this.once("keys", label, () => {
      const name = classIn(ids)
      return (
        name !== undefined &&
        `a key holds the class name "${name}", which a bundler may change, so that other processes miss its ` +
          "invalidations; map it to plain data with the key option"
      )
    })
  }

  private once(kind: string, label: string, find: () => string | false): Effect.Effect<void> {
    return Effect.suspend(() => {
      const fault = !(this.given.size > 0 && this.given.has(kind + label)) && find()
      if (fault === false) return Effect.void
      this.given.add(kind + label)
      return Effect.logWarning(`${label}: ${fault}`)
    })
  }
}

import type { KeyId } from "../support/key.ts"

/** The last this many keys that changed are always known, and twice as many at most. */
const GENERATION = 5000

/**
 * When each key was last invalidated or primed. Memos ask here before they answer, so that a loader needs no list of
 * them, and a change costs the same however many there are.
 */
export class Changes {
  /** Goes up with each change. */
  version = 0
  private recent = new Map<KeyId, number>()
  private earlier: Map<KeyId, number> | undefined = undefined
  /** The version at which `recent` began. */
  private recentSince = 0
  /** A key in neither Map may have changed as late as this. */
  private unknownUpTo = 0

  /** With no id, every key has changed. */
  note(id: KeyId | undefined): void {
    this.version++
    if (id !== undefined && this.recent.set(id, this.version).size < GENERATION) return
    this.earlier = id === undefined ? undefined : this.recent
    this.unknownUpTo = id === undefined ? this.version : this.recentSince
    this.recent = new Map()
    this.recentSince = this.version
  }

  /** It errs only towards false. */
  isUnchangedSince(version: number, id: KeyId): boolean {
    return version === this.version || version >= (this.recent.get(id) ?? this.earlier?.get(id) ?? this.unknownUpTo)
  }
}

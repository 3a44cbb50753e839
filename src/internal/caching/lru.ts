import type * as Cache from "../../Cache.ts"
import type { KeyId } from "../support/key.ts"
import { type Link, List } from "../support/list.ts"

interface Node<V> extends Link, Cache.Entry<V> {
  readonly owner: Map<KeyId, Node<V>>
  readonly key: KeyId
  readonly expiresAt: number
}

/** Entries in any number of sections, which share one capacity. The least recently used entry leaves first. */
export class Lru {
  private readonly byAge = new List<Node<unknown>>()

  constructor(private readonly capacity: number) {}

  /** A new, empty section. Expired entries are given out too: the reader has the clock. */
  section<V>(): Section<V> {
    return new Section<V>(this.byAge, this.capacity)
  }
}

export class Section<V> implements Cache.Immediate<V> {
  private readonly nodes = new Map<KeyId, Node<V>>()

  constructor(
    private readonly byAge: List<Node<unknown>>,
    private readonly capacity: number
  ) {}

  get(key: KeyId): (Cache.Entry<V> & { readonly expiresAt: number }) | undefined {
    const node = this.nodes.get(key)
    if (node !== undefined && node !== this.byAge.last) {
      this.byAge.remove(node)
      this.byAge.push(node)
    }
    return node
  }

  set(key: KeyId, value: V, freshUntil: number, expiresAt: number): void {
    const replaced = this.nodes.get(key)
    if (replaced !== undefined) this.byAge.remove(replaced)
    const node: Node<V> = { prev: undefined, next: undefined, owner: this.nodes, key, value, freshUntil, expiresAt }
    this.nodes.set(key, node)
    this.byAge.push(node)
    const evicted = this.byAge.size > this.capacity ? this.byAge.shift() : undefined
    evicted?.owner.delete(evicted.key)
  }

  delete(key: KeyId): void {
    const node = this.nodes.get(key)
    if (node === undefined) return
    this.nodes.delete(key)
    this.byAge.remove(node)
  }

  clear(): void {
    for (const node of this.nodes.values()) this.byAge.remove(node)
    this.nodes.clear()
  }
}

import type * as Cache from "../Cache.ts"
import { memory } from "../internal/caching/memory.ts"

/** A store in memory, which drops the least recently used entry when it is full. Loaders may share one. */
export const memoryStore: (options?: Cache.MemoryOptions) => Cache.Store = memory

/** A codec for values that JSON holds as they are, and `undefined`. It checks nothing: a Date comes back as a string. */
export const json: { readonly encode: (value: unknown) => string; readonly decode: <V>(text: string) => V } = {
  encode: (value) => {
    const text: string | undefined = value === undefined ? "" : JSON.stringify(value)
    if (text === undefined) throw new TypeError(`JSON cannot hold a ${typeof value}`)
    return text
  },
  decode: (text) => (text === "" ? undefined : JSON.parse(text))
}

/** A small seeded generator: a counter, passed through an integer hash. */
export const seeded = (seed: number) => {
  let counter = Math.imul(seed, 0x2c1b3c6d)
  const next = () => {
    let bits = (counter = (counter + 0x9e3779b9) | 0)
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b)
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35)
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32
  }
  const below = (bound: number) => Math.floor(next() * bound)
  const pick = <A>(...choices: Array<A>) => choices[below(choices.length)]!
  return {
    below,
    pick,
    chance: (probability: number) => next() < probability,
    /** One of the choices, or else `undefined`. */
    maybe: <A>(probability: number, ...choices: Array<A>) => (next() < probability ? pick(...choices) : undefined),
    list: <A>(length: number, make: () => A) => Array.from({ length }, make),
    /** Draws names in proportion to their weights. */
    weighted: (weights: Record<string, number>) => {
      const bag = Object.entries(weights).flatMap(([name, weight]) => Array<string>(weight).fill(name))
      return () => bag[below(bag.length)]!
    }
  }
}

export type Random = ReturnType<typeof seeded>

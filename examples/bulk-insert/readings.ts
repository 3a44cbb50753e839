/** The rows to insert: humidity readings, of which three break a constraint. */

/** A row of `readings`, as it arrives: unchecked. */
export interface Reading {
  readonly id: number
  readonly sensor: number
  readonly humidity: number | null
}

/** How many readings there are. Their ids run from 1. */
export const TOTAL = 100_000
/** How many sensors the database knows. Their ids run from 1. */
export const SENSORS = 50

const FAULTS = new Map<number, Partial<Reading>>([
  [12_345, { humidity: 140 }],
  [50_000, { humidity: null }],
  [87_654, { sensor: 999 }]
])

/** Makes each reading when it is asked for, as a file or a socket would. */
export function* readings(): Generator<Reading> {
  for (let id = 1; id <= TOTAL; id++) yield { id, sensor: 1 + (id % SENSORS), humidity: id % 101, ...FAULTS.get(id) }
}

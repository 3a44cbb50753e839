/** What a call of a given size takes when it waits for no other, and how much slower other calls were. */

/** A call that was answered. `size` is above 0: its weight, or else its items. */
export interface Timing {
  readonly size: number
  readonly millis: number
}

/** How many times slower than the baseline. The two differ for sizes that the baseline has not seen. */
export interface Slowdown {
  readonly atLeast: number
  readonly atMost: number
}

/** A call counts as at most this many times slower than the middle one, so that a stray one decides nothing. */
const OUTLIER = 3

export const sum = <A>(all: ReadonlyArray<A>, of: (each: A) => number): number =>
  all.reduce((total, each) => total + of(each), 0)

const withoutOutliers = (timings: ReadonlyArray<Timing>, expected: (size: number) => number): Array<Timing> => {
  const ratios = timings.map(({ millis, size }) => millis / expected(size)).sort((a, b) => a - b)
  const most = OUTLIER * (ratios[ratios.length >> 1] ?? 1)
  return timings.map(({ millis, size }) => ({ size, millis: Math.min(millis, most * expected(size)) }))
}

/** The line of least squares, kept between "size costs nothing" and "size is all that costs". */
const fitLine = (timings: ReadonlyArray<Timing>): ((size: number) => number) => {
  const meanSize = sum(timings, ({ size }) => size) / timings.length
  const meanMillis = sum(timings, ({ millis }) => millis) / timings.length
  const spread = sum(timings, ({ size }) => (size - meanSize) ** 2)
  const slope = sum(timings, ({ millis, size }) => (size - meanSize) * (millis - meanMillis)) / spread || 0
  const perUnit = Math.max(0, Math.min(slope, meanMillis / meanSize))
  return (size) => Math.max(0, meanMillis - perUnit * meanSize) + perUnit * size
}

export class Baseline {
  /** How far single calls stray from the line, as a share of the mean. */
  readonly noise: number
  private readonly line: (size: number) => number
  private readonly smallest: number
  private readonly largest: number

  /** @param timings At least one. */
  constructor(readonly timings: ReadonlyArray<Timing>) {
    const usual = withoutOutliers(timings, fitLine(timings))
    this.line = fitLine(usual)
    this.smallest = usual.reduce((least, { size }) => Math.min(least, size), Infinity)
    this.largest = usual.reduce((most, { size }) => Math.max(most, size), 0)
    const squares = sum(usual, ({ millis, size }) => (millis - this.line(size)) ** 2)
    this.noise = Math.sqrt(squares * usual.length) / sum(usual, ({ millis }) => millis)
  }

  slowdownOf(timings: ReadonlyArray<Timing>): Slowdown {
    const against = (pick: (a: number, b: number) => number) => {
      // Beyond the sizes that were seen, the time may stay as it is or go in proportion.
      const expected = (size: number) => {
        const nearest = Math.max(this.smallest, Math.min(size, this.largest))
        return this.line(nearest) * pick(1, size / nearest)
      }
      const usual = withoutOutliers(timings, expected)
      return sum(usual, ({ millis }) => millis) / sum(usual, ({ size }) => expected(size))
    }
    return { atLeast: against(Math.max), atMost: against(Math.min) }
  }
}

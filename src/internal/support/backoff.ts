/** The delay after this many failures in a row. */
export const backoff = (first: number, most: number, failures: number): number =>
  Math.min(first * 2 ** Math.min(failures - 1, 64), most)

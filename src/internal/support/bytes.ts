/** The most bytes that one read of a store brings, unless its first item alone is larger. */
export const READ_BYTES = 16_000_000

const NOT_ASCII = /[^\0-\x7f]/

/** The length of a text in UTF-8. */
export const byteLength = (text: string): number => {
  let bytes = text.length
  for (let index = text.search(NOT_ASCII); index >= 0 && index < text.length; index++) {
    const code = text.charCodeAt(index)
    // A pair of surrogates takes four bytes.
    if (code > 0x7f) bytes += code < 0x800 || (code & 0xf800) === 0xd800 ? 1 : 2
  }
  return bytes
}

export class TooLarge extends RangeError {}

/** Throws `TooLarge` if a text takes more than `most` bytes. One that is plainly short is not measured. */
export const checkBytes = (text: string, most: number): void => {
  if (text.length * 3 <= most) return
  const bytes = byteLength(text)
  if (bytes > most) throw new TooLarge(`its text takes ${bytes} bytes, and the limit is ${most}`)
}

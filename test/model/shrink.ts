import { inspect } from "node:util"

/** Every schedule that lacks one step, one plan, one reaction or one option of `value`. */
function* simpler(value, isOptional = false) {
  if (typeof value !== "object") return
  for (const [field, inner] of Object.entries(value)) {
    const withInner = (other) => Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [field]: other })
    if (inner === undefined || field === "window") continue
    if (Array.isArray(value)) yield value.toSpliced(Number(field), 1)
    else if (field.startsWith("back") || (isOptional && !/^(kind|isBatcher|services|limits|store)$/.test(field))) {
      yield withInner(undefined)
    }
    if (/^(inputs|keys|rate|retry|adaptive)$/.test(field)) continue
    for (const other of simpler(inner, isOptional || field === "setup")) yield withInner(other)
  }
}

/** Takes away all that a violation does not need. `stillFails` plays a candidate. */
export const shrink = async <S>(schedule: S, stillFails: (candidate: S) => boolean | Promise<boolean>): Promise<S> => {
  let smallest = schedule
  for (let skip = 0, tries = 0; tries < 1500; tries++) {
    const candidates = simpler(smallest)
    for (let skipped = 0; skipped < skip; skipped++) candidates.next()
    const { value: candidate } = candidates.next()
    if (candidate === undefined) break
    if (await stillFails(candidate)) smallest = candidate
    else skip++
  }
  return smallest
}

export const printed = (schedule): string => {
  const withoutBlanks = JSON.parse(JSON.stringify(schedule, (_, value) => (value === Infinity ? "Infinity" : value)))
  return inspect(withoutBlanks, { depth: null, breakLength: 160, compact: 6 })
}

/** Finds the inside of an Effect service, so that another face or another service can share it. */
import { invalid } from "./options.ts"

const cores = new WeakMap<object, object>()

export const withCore = <S extends object>(inside: object, service: S): S => {
  cores.set(service, inside)
  return service
}

/** Throws `InvalidOptions` for a service that this library did not build, such as a hand-written fake. */
export const coreOf = <T>(
  label: string,
  option: string,
  service: object | undefined,
  type: abstract new (...args: never) => T,
  takes: string
): T => {
  const inside = service && cores.get(service)
  if (inside instanceof type) return inside
  throw invalid(label, option, "something else", `${takes} that this library built`)
}

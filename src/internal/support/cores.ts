/** Finds the core of a service, so that another face or another service can share it. */
import { invalid } from "./options.ts"

/** A field, as an entry in a WeakMap would keep a service that was built for one request until a full collection. */
const CORE = Symbol()

interface Marked {
  /** `service` tells the service itself from a copy, whose methods may be the user's own. */
  [CORE]?: { readonly service: object; readonly core: object }
}

export const withCore = <S extends object>(core: object, service: S & Marked): S => {
  service[CORE] = { service, core }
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
  const marked: Marked | undefined = service
  const found = marked?.[CORE]
  if (found?.service === service && found?.core instanceof type) return found.core
  throw invalid(label, option, "something else", `${takes} that this library built`)
}

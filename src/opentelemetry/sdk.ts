import { diag } from "@opentelemetry/api"

/** The instrumentation scope of all metrics and spans. */
export const SCOPE = "effect-batchloader"

/** Calls the SDK, and so the user's samplers and processors. A throw goes to OpenTelemetry's own diagnostics. */
export const safely = <A>(call: () => A): A | undefined => {
  try {
    return call()
  } catch (error) {
    diag.error(`${SCOPE}: a call of the SDK failed`, error)
    return undefined
  }
}

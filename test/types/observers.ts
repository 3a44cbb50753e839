import { openTelemetry } from "effect-batchloader/opentelemetry"
import { createDedupe, createLimiter, createLoader, createSink } from "effect-batchloader/promise"
import { pino } from "pino"

const run = async (ids: ReadonlyArray<number>) => ids
const telemetry = openTelemetry()
const say = (message: string) => message

createLoader({ run, logger: console, telemetry })
createSink({ run, logger: pino().child({ request: 1 }), telemetry })
createDedupe({ run, logger: { info: say, warn: say, error: say }, telemetry })
createLimiter({ logger: pino(), telemetry })

// @ts-expect-error A logger has all three levels.
createLimiter({ logger: { error: say } })
// @ts-expect-error The option takes what the function gives.
createLimiter({ telemetry: openTelemetry })

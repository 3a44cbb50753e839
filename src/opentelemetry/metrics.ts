import type { Meter, MeterProvider } from "@opentelemetry/api"
import type { Metrics } from "../internal/runtime/instruments.ts"
import { safely, SCOPE } from "./sdk.ts"

/** The library's metrics as instruments of whichever provider `current` gives. */
export const metricsOf = (current: () => MeterProvider): Metrics => {
  /**
   * A function that records a value. An instrument that was made before the global provider was registered stays dead,
   * so `connect` is called for the first value that each provider gets.
   */
  const recorder = (connect: (meter: Meter) => (value: number) => void) => {
    let provider: MeterProvider | undefined
    let record: ((value: number) => void) | undefined
    return (value: number): void =>
      safely(() => {
        if (provider !== current()) record = connect((provider = current()).getMeter(SCOPE))
        record?.(value)
      })
  }

  return {
    counter: (id, { attributes }) => ({
      updateUnsafe: recorder((meter) => {
        const counter = meter.createCounter(id)
        return (by) => counter.add(by, attributes)
      })
    }),
    histogram: (id, { attributes: { time_unit, ...attributes }, boundaries }) => ({
      updateUnsafe: recorder((meter) => {
        // The last bucket is implied.
        const advice = { explicitBucketBoundaries: boundaries.filter(Number.isFinite) }
        const histogram = meter.createHistogram(id, { unit: time_unit === undefined ? "" : "ms", advice })
        return (value) => histogram.record(value, attributes)
      })
    }),
    gauge: (id, { attributes }) => {
      let total = 0
      // A provider that comes while work is under way is given the whole of it, or its sum would end below zero.
      const recordTotal = recorder((meter) => {
        const counter = meter.createUpDownCounter(id)
        let reported = 0
        return (now) => {
          counter.add(now - reported, attributes)
          reported = now
        }
      })
      return {
        modifyUnsafe: (by) => recordTotal((total += by)),
        updateUnsafe: recorder((meter) => {
          const gauge = meter.createGauge(id)
          return (value) => gauge.record(value, attributes)
        })
      }
    }
  }
}

export const STEP = 60_000
export const CAPACITIES = [8, 32, 4]
export const DURATION = STEP * CAPACITIES.length

export const capacityAt = (time) => CAPACITIES[Math.min(Math.floor(time / STEP), CAPACITIES.length - 1)]

/** Numbers from 0 up to 1, by Park and Miller's rule. The first few are dropped, as near seeds begin alike. */
export const randomFrom = (seed) => {
  let state = seed
  const next = () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647
  for (let dropped = 0; dropped < 5; dropped++) next()
  return next
}

/** A log-normal factor with a mean of 1. */
export const noise = (random, sigma) =>
  Math.exp(sigma * Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random()) - sigma ** 2 / 2)

const lone = () => 1
const noisy = ({ random }) => 100 * noise(random, 0.3)

/** From 1 to 5 items and from 1 to 50 in turns, so that the mix changes while the capacity does not. */
const mixed = ({ random, time }) => Math.ceil(random() * (Math.floor(time / 40_000) % 2 === 0 ? 5 : 50))
const bySize = ({ random, size }) => (40 + 6 * size) * noise(random, 0.1)

const slowerFrom = (start, millisOf) => (call) => millisOf(call) * (call.time < start ? 1 : 3)

/**
 * `sizeOf` gives a batch's items, and `millisOf` the time that it needs a worker for. With `retryAfter`, a call that
 * finds no free worker is refused and does not queue.
 */
export const scenarios = [
  { title: "Capacity steps", sizeOf: lone, millisOf: () => 100 },
  { title: "With noise", sizeOf: lone, millisOf: noisy },
  { title: "With batches of mixed size", sizeOf: mixed, millisOf: bySize },
  {
    title: "Three times slower from 90 s on",
    sizeOf: lone,
    millisOf: slowerFrom(90_000, ({ random }) => 50 * noise(random, 0.1))
  },
  { title: "With 429s", sizeOf: lone, millisOf: noisy, retryAfter: 500 }
]

/** Limiters that know nothing of each other, on one backend of a steady capacity. */
export const sharedBackends = [2, 4].map((clients) => ({
  title: `${clients} limiters`,
  clients,
  capacityAt: () => 32,
  sizeOf: lone,
  millisOf: (call) => 3 * noisy(call)
}))

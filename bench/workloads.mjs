const FILES = [
  "per-request",
  "lone-load",
  "memo",
  "graphql",
  "graphql-postgres",
  "load-distinct",
  "load-repeated",
  "load-many",
  "effect-load",
  "effect-hit",
  "push",
  "redis-cache",
  "redis-queue",
  "cancel-promise",
  "cancel-effect",
  "heap"
]

const workloadsIn = async (file) => {
  const { default: exported } = await import(`./workloads/${file}.mjs`)
  return [exported].flat().map((workload) => ({ file, name: file, ...workload }))
}

/**
 * The workloads, in the order of the report. Each has a `title`, a `size`, the `unit` that it counts, and its `sides`.
 * It may have `ratios`, the pairs of sides to compare; the `server` that it needs; an `effort` other than the usual; and
 * `growth`, which puts it in that report. A file with several workloads gives each a `name`.
 */
export const workloads = (await Promise.all(FILES.map(workloadsIn))).flat()

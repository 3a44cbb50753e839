/**
 * The workloads, in the order of the report. Each has a `title`, a `size`, the `unit` that it counts, and its `sides`.
 * `targets` bound our cost over a peer's; `floor` names the side that does the least that the job needs.
 */
export const workloads = await Promise.all(
  [
    "load-distinct",
    "load-repeated",
    "load-many",
    "per-request",
    "effect-load",
    "effect-hit",
    "push",
    "graphql",
    "redis-cache",
    "redis-queue",
    "cancel-promise",
    "cancel-effect",
    "lone-load",
    "heap"
  ].map(async (name) => ({ name, ...(await import(`./workloads/${name}.mjs`)).default }))
)

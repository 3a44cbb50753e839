// The ways to give a request its loaders. They are all that differs between the sides.
import { OURS } from "../support/backend.mjs"

export const PER_REQUEST = `${OURS}, loaders for each request`
export const SHARED = `${OURS}, shared loaders with memoize`
export const SHARED_PEER = "dataloader, shared, with no cache"

const loadersOf = (sources, make) => ({
  user: make(sources.user),
  post: make(sources.post),
  postsOfUser: make(sources.postsOfUser),
  commentsOfPost: make(sources.commentsOfPost),
  commentCount: make(sources.commentCount)
})

/** Each gets the batch functions, and gives a function that is called once for each request. */
export const ways = {
  dataloader: async (runs) => {
    const { default: DataLoader } = await import("dataloader")
    return () => loadersOf(runs, (run) => new DataLoader(run))
  },
  [PER_REQUEST]: async (runs) => {
    const { createLoader } = await import("effect-batchloader/promise")
    // As a DataLoader does by default, it remembers what its request has loaded.
    return () => loadersOf(runs, (run) => createLoader({ run, cache: {} }))
  },
  [SHARED]: async (runs) => {
    const { createLoader, memoize } = await import("effect-batchloader/promise")
    const shared = loadersOf(runs, (run) => createLoader({ run }))
    return () => loadersOf(shared, memoize)
  },
  // The nearest that dataloader comes to it. A cache would mix requests, and its own tick ends with each I/O callback.
  [SHARED_PEER]: async (runs) => {
    const { default: DataLoader } = await import("dataloader")
    const shared = loadersOf(runs, (run) => new DataLoader(run, { cache: false, batchScheduleFn: setImmediate }))
    return () => shared
  }
}

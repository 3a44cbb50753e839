// Runs in the browser. Each face gives a loader that fetches users from the page's own server.
import { Effect, Schema, Scope } from "effect"
import { Layers, Loader } from "effect-batchloader"
import { createLoader } from "effect-batchloader/promise"

const fetchUsers = async (ids, signal) => (await fetch(`/users?ids=${ids.join()}`, { signal })).json()
const User = Schema.Struct({ id: Schema.Number })

const faces = {
  Promise: (options) => {
    const loader = createLoader({ ...options, run: (ids, { signal }) => fetchUsers(ids, signal) })
    return (id, signal) => loader.load(id, { signal })
  },
  Effect: (options) => {
    const loader = Loader.make({
      ...options,
      run: (ids) => Effect.tryPromise((signal) => fetchUsers(ids, signal))
    }).pipe(Effect.provide(Layers.cacheMemory()), Scope.provide(Scope.makeUnsafe()), Effect.runSync)
    return (id, signal) => Effect.runPromise(loader.load(id), { signal })
  }
}

let load
const controllers = new Map()

globalThis.app = {
  create: (face, options) => void (load = faces[face]({ name: "users", cache: { schema: User }, ...options })),
  /** For each id its user, "aborted", or the reason of its `BatchError`. */
  load: (ids) =>
    Promise.all(
      ids.map((id) => {
        const { signal } = controllers.set(id, new AbortController()).get(id)
        return load(id, signal).catch((error) => error.reason?._tag ?? (signal.aborted ? "aborted" : String(error)))
      })
    ),
  abort: (ids) => ids.forEach((id) => controllers.get(id).abort())
}

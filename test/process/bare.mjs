// Imports the library and Effect only once Node's own globals are gone.
delete globalThis.process
delete globalThis.setImmediate
delete globalThis.clearImmediate
delete globalThis.Buffer

const { faces } = await import("./faces.mjs")
const { default: DataLoader } = await import("effect-batchloader/dataloader")

const loaders = {
  Effect: (run) => faces.Effect.loader({ name: "numbers", run, cache: { ttl: 1000 } }),
  Promise: (run) => faces.Promise.loader({ name: "numbers", run, cache: { ttl: 1000 } }),
  dataloader: (run) => new DataLoader(run)
}
const results = { globals: [typeof process, typeof setImmediate] }
for (const [face, create] of Object.entries(loaders)) {
  const calls = []
  const loader = create(async (keys) => (calls.push([...keys]), keys.map((key) => key * 10)))
  const answers = await Promise.all([loader.load(1), loader.load(2), loader.load(1)])
  results[face] = { answers, calls }
}
console.log(JSON.stringify(results))

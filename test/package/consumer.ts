// A user's program. It is compiled against the installed package as an ES module and as CommonJS, and then run.
import { Context, Effect, Layer, Schema } from "effect"
import { Layers, type Loader } from "effect-batchloader"
import { BatchLoader } from "effect-batchloader/batchloader"
import { bySize } from "effect-batchloader/Batches"
import DataLoader from "effect-batchloader/dataloader"
import { createLoader } from "effect-batchloader/promise"

// Neither the DOM's types nor Node's may be there.
declare const console: { log(line: string): void }

const calls: Array<Array<number>> = []
const fetchNames = async (ids: ReadonlyArray<number>) => {
  calls.push([...ids])
  return ids.map((id) => `user ${id}`)
}

class Names extends Context.Service<Names, Loader.Loader<number, string>>()("Names") {}
const NamesLive = Layers.loader(Names, {
  name: "names",
  run: (ids) => Effect.promise(() => fetchNames(ids)),
  cache: { schema: Schema.String }
})
const program = Effect.flatMap(Names, (names) => names.loadMany([1, 2, 1]))

const plain = createLoader({ run: fetchNames })
const options: DataLoader.Options<number, string> = { maxBatchSize: 10 }
const dataLoader: DataLoader<number, string> = new DataLoader(fetchNames, options)
const batchLoader = new BatchLoader(fetchNames)

export const mistakes = () => [
  // @ts-expect-error Cache is missing.
  Effect.runPromise(Effect.provide(program, NamesLive)),
  // @ts-expect-error The keys are numbers.
  plain.load("1"),
  // @ts-expect-error The keys are numbers.
  dataLoader.load("1")
]

const main = async () => {
  const answers: Array<Array<string>> = [
    await Effect.runPromise(Effect.provide(program, Layer.provide(NamesLive, Layers.cacheMemory())))
  ]
  for (const loader of [plain, dataLoader, batchLoader]) {
    answers.push(await Promise.all([loader.load(1), loader.load(2), loader.load(1)]))
  }
  console.log(JSON.stringify({ answers, calls, cut: [...bySize([1, 2, 3], 2)] }))
}
void main()

import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Stream } from "effect"
import * as Batches from "effect-batchloader/Batches"
import { InvalidOptions } from "effect-batchloader/Errors"
import { outcome, range, start } from "../support/effect.ts"

/** Counts from 1 for ever, and notes how far it was read and whether it was closed. */
const endless = () => {
  const source = {
    read: 0,
    closed: 0,
    [Symbol.iterator]: () => ({
      next: () => ({ done: false, value: ++source.read }),
      return: () => ({ done: true, value: source.closed++ })
    })
  }
  return source
}

const take = async (batches, limit = Infinity) => {
  const taken = []
  for await (const batch of batches) if (taken.push(batch) === limit) break
  return taken
}

const itself = (item) => item
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)

/** The three forms of `byWeight`, each as something that `for await` can read. */
const weighers = {
  byWeight: Batches.byWeight,
  byWeightAsync: (items, { max, of }) => Batches.byWeightAsync(items, { max, of: async (item) => of(item) }),
  byWeightEffect: (items, { max, of }) =>
    Stream.toAsyncIterable(Batches.byWeightEffect(items, { max, of: (item) => Effect.sync(() => of(item)) }))
}

/** Every lazy way to cut pairs, and how many items it must read to give two of them. */
const lazyPairs = [
  ["bySize", (items) => Batches.bySize(items, 2), 4],
  ["byPredicate", (items) => Batches.byPredicate(items, (batch) => batch.length < 2), 5],
  ...Object.entries(weighers).map(([name, cut]) => [name, (items) => cut(items, { of: () => 1, max: 2 }), 4])
]

describe.each([...lazyPairs, ["into", (items) => Batches.into(items, 3)]])("%s", (_, pairs) => {
  it("keeps falsy items", async () => {
    expect(await take(pairs([undefined, null, 0, false, "", NaN]))).toStrictEqual([
      [undefined, null],
      [0, false],
      ["", NaN]
    ])
  })

  it("keeps items that are arrays or promises as they are", async () => {
    const items = [[1], [], Promise.resolve(2), [[3]], Promise.resolve(4), []]
    const kept = (await take(pairs(items))).flat()
    expect(kept.map((item, index) => item === items[index])).toEqual(items.map(() => true))
  })

  it("gives no batch for no items", async () => {
    expect(await take(pairs([]))).toEqual([])
  })

  it("reads nothing until a batch is asked for", () => {
    const source = endless()
    pairs(source)
    expect(source.read).toBe(0)
  })

  it("gives the same batches each time, whatever was done to the earlier ones", async () => {
    const batches = pairs(new Set(range(5)))
    await take(batches, 1)
    const emptied = []
    for await (const batch of batches) emptied.push(batch.splice(0))
    expect(emptied).toEqual([[0, 1], [2, 3], [4]])
    expect(await take(batches)).toEqual(emptied)
  })

  it("passes on the source's own error", async () => {
    const error = new Error("unreadable")
    function* broken() {
      yield 1
      throw error
    }
    await expect(take(pairs(broken()))).rejects.toBe(error)
  })
})

it.each(lazyPairs)("%s reads an endless source no further than it must, and closes it", async (_, pairs, read) => {
  const source = endless()
  expect(await take(pairs(source), 2)).toEqual([
    [1, 2],
    [3, 4]
  ])
  expect(source).toMatchObject({ read, closed: 1 })
})

it("a size of Infinity is one batch", () => {
  expect([...Batches.bySize("abc", Infinity)]).toEqual([["a", "b", "c"]])
})

it("into gives sizes that differ by one at most, the larger first, and no empty batch", () => {
  for (const length of range(30, 1)) {
    for (const count of [...range(12, 1), Infinity]) {
      const batches = [...Batches.into(range(length).values(), count)]
      const sizes = batches.map((batch) => batch.length)
      expect(batches.flat()).toEqual(range(length))
      expect(batches).toHaveLength(Math.min(count, length))
      expect(sizes).toEqual(sizes.toSorted((a, b) => b - a))
      expect(sizes[0] - sizes.at(-1)).toBeLessThanOrEqual(1)
    }
  }
})

describe("byPredicate", () => {
  it("shows the predicate the batch so far and the next item", () => {
    const asked = []
    const runs = Batches.byPredicate([1, 2, 5, 6, 9], (batch, item) => {
      asked.push(`${batch.join("")}+${item}`)
      return item === batch.at(-1) + 1
    })
    expect([...runs]).toEqual([[1, 2], [5, 6], [9]])
    expect(asked).toEqual(["1+2", "12+5", "5+6", "56+9"])
  })

  it("keeps items that fit nowhere", () => {
    expect([...Batches.byPredicate([1, 2], () => false)]).toEqual([[1], [2]])
  })

  it("refuses an async predicate, and closes the source", () => {
    const source = endless()
    expect(() => [...Batches.byPredicate(source, async () => false)]).toThrow(
      "Batches.byPredicate: fits takes a function that gives true or false, but got one that gave object"
    )
    expect(source.closed).toBe(1)
  })
})

describe.each(Object.entries(weighers))("%s", (name, cut) => {
  it("gives an item over the cap a batch of its own", async () => {
    const batches = await take(cut([150, 60, 60, 150, 0, 10, Infinity], { of: itself, max: 100 }))
    expect(batches).toEqual([[150], [60], [60], [150], [0, 10], [Infinity]])
  })

  it("weighs each item once, and fills each batch as far as the cap allows", async () => {
    const items = range(200).map((index) => 1 + ((index * 37) % 53))
    const weighed = []
    const batches = await take(cut(items, { of: (item) => (weighed.push(item), item), max: 100 }))
    expect([weighed, batches.flat()]).toEqual([items, items])
    expect(Math.max(...batches.map(sum))).toBe(100)
    for (const [index, next] of batches.slice(1).entries()) expect(sum(batches[index]) + next[0]).toBeGreaterThan(100)
  })

  it("passes on the weigher's own error, and closes the source", async () => {
    const [source, error] = [endless(), new Error("no scale")]
    const of = () => {
      throw error
    }
    await expect(take(cut(source, { of, max: 1 }))).rejects.toBe(error)
    expect(source).toMatchObject({ read: 1, closed: 1 })
  })

  it.each([
    [-1, "-1"],
    [NaN, "NaN"],
    ["secret", "string"],
    [undefined, "undefined"]
  ])("refuses a weight of %s", async (weight, shown) => {
    await expect(take(cut([1], { of: () => weight, max: 1 }))).rejects.toThrow(
      `Batches.${name}: of takes a function that gives a number from 0, but got one that gave ${shown}`
    )
  })
})

it("byWeight says when its weigher is async", () => {
  expect(() => [...Batches.byWeight([1], { of: async () => 1, max: 1 })]).toThrow("one that gave a promise")
})

it("byWeightAsync reads an async source, and closes it", async () => {
  const source = endless()
  async function* slow() {
    yield* source
  }
  expect(await take(Batches.byWeightAsync(slow(), { of: itself, max: 7 }), 2)).toEqual([[1, 2, 3], [4]])
  expect(source).toMatchObject({ read: 5, closed: 1 })
})

describe("byWeightEffect", () => {
  class Limit extends Context.Service<Limit, number>()("Limit") {}

  it.effect("gives the weigher its services, and fails with its error after the batches before it", () =>
    Effect.gen(function* () {
      const seen = []
      const of = (item) => Limit.use((limit) => (item > limit ? Effect.fail("too big") : Effect.succeed(1)))
      const all = Stream.runForEach(Batches.byWeightEffect(endless(), { of, max: 2 }), (batch) =>
        Effect.sync(() => seen.push(batch))
      )
      expect(yield* outcome(Effect.provideService(all, Limit, 3))).toEqual({ error: "too big" })
      expect(seen).toEqual([[1, 2]])
    })
  )

  it.effect("closes the source when it is interrupted", () =>
    Effect.gen(function* () {
      const source = endless()
      const fiber = yield* start(Stream.runDrain(Batches.byWeightEffect(source, { of: () => Effect.never, max: 1 })))
      expect(source).toMatchObject({ read: 1, closed: 0 })
      yield* Fiber.interrupt(fiber)
      expect(source).toMatchObject({ read: 1, closed: 1 })
    })
  )

  it.effect.each([
    { option: "items", items: 5, weight: { of: Effect.succeed, max: 1 } },
    { option: "max", items: [1], weight: { of: Effect.succeed, max: 0 } },
    { option: "of", items: [1], weight: { of: itself, max: 1 } }
  ])("a bad $option is a defect", ({ items, option, weight }) =>
    Effect.gen(function* () {
      const { defect } = yield* outcome(Stream.runDrain(Batches.byWeightEffect(items, weight)))
      expect(defect).toMatchObject({ _tag: "InvalidOptions", option })
    })
  )
})

describe("accumulator", () => {
  it("fills batches as items come, falsy ones too, and counts both", () => {
    const accumulator = Batches.accumulator(2)
    const counts = [undefined, null, 0, false, ""].map((item) => {
      accumulator.add(item)
      return `${accumulator.itemCount} in ${accumulator.batchCount}`
    })
    expect(counts).toEqual(["1 in 1", "2 in 1", "3 in 2", "4 in 2", "5 in 3"])
    expect(accumulator.take()).toStrictEqual([[undefined, null], [0, false], [""]])
    expect([accumulator.itemCount, accumulator.batchCount, accumulator.take()]).toEqual([0, 0, []])
  })

  it("never touches what it has handed over", () => {
    const { add, take } = Batches.accumulator(2)
    const none = take()
    ;[1, 2, 3].forEach(add)
    const first = take()
    add(4)
    expect([none, first, take()]).toEqual([[], [[1, 2], [3]], [[4]]])
  })
})

describe("a bad argument is thrown at the call", () => {
  it.each([0, -1, 1.5, NaN, "2", undefined])("a size or a count of %s", (bad) => {
    expect(() => Batches.bySize([], bad)).toThrow("Batches.bySize: size takes a whole number from 1")
    expect(() => Batches.into([], bad)).toThrow("Batches.into: count takes a whole number from 1")
    expect(() => Batches.accumulator(bad)).toThrow("Batches.accumulator: size takes a whole number from 1")
  })

  it.each([undefined, null, 5, {}, Promise.resolve([])])("items of %s", (bad) => {
    for (const cut of [Batches.bySize, Batches.into, Batches.byPredicate, Batches.byWeight, Batches.byWeightAsync]) {
      expect(() => cut(bad)).toThrow(`Batches.${cut.name}: items takes an`)
    }
  })

  it.each([
    [undefined, "options takes an object"],
    [{ max: 1 }, "of takes a function, but got nothing"],
    [{ of: itself }, "max takes a number above 0, but got nothing"],
    [{ of: itself, max: NaN }, "max takes a number above 0, but got NaN"],
    [{ of: itself, max: 1, size: 2 }, "there is no option size"]
  ])("a weight of %o", (weight, message) => {
    expect(() => Batches.byWeight([], weight)).toThrow(message)
    expect(() => Batches.byWeightAsync([], weight)).toThrow(message)
  })

  it("a predicate that is no function", () => {
    expect(() => Batches.byPredicate([], true)).toThrow(InvalidOptions)
  })
})

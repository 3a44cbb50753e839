import { execFile } from "node:child_process"
import { promisify, stripVTControlCharacters } from "node:util"
import { expect, it } from "vitest"

it("npm start shows hundreds of queries becoming one for each level", { timeout: 180_000 }, async () => {
  // This rejects unless the process ends by itself, with status 0.
  const output = stripVTControlCharacters((await promisify(execFile)("npm", ["start"])).stdout)

  const ways = [...output.matchAll(/^.*\((\S+\.ts)\) +(\d+) queries +[\d.]+ ms\n((?: +\d+ × select .*\n)+)/gm)].map(
    ([, file, queries, statements]) => ({
      file,
      queries: Number(queries),
      byLevel: statements.match(/\d+(?= ×)/g).map(Number)
    })
  )
  expect(ways).toEqual([
    { file: "row-by-row.ts", queries: 426, byLevel: [1, 25, 100, 300] },
    { file: "with-effect.ts", queries: 4, byLevel: [1, 1, 1, 1] },
    { file: "with-promises.ts", queries: 4, byLevel: [1, 1, 1, 1] }
  ])
  expect(output).toContain("The three answers are equal: 25 authors, 100 posts, 300 comments by 25 commenters.")
})

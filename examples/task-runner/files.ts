/** Reads, writes and watches files by glob. A glob that starts with `!` leaves files out. */
import { mkdir, readFile, writeFile } from "node:fs/promises"
import { basename, dirname, join, relative, resolve } from "node:path"
import { Readable, Writable } from "node:stream"
import { type FSWatcher, watch } from "chokidar"
import picomatch from "picomatch"
import { glob } from "tinyglobby"

/** What `src` emits and `dest` takes. */
export interface File {
  /** Relative to the last folder before its glob's first wildcard. */
  readonly path: string
  readonly contents: Buffer | string
}

const parseGlob = (text: string) => {
  const { base, glob: rest, isGlob, negated } = picomatch.scan(text)
  const root = resolve(isGlob ? base : dirname(base))
  const patterns = isGlob ? [rest] : [basename(base), `${basename(base)}/**`]
  const matches = picomatch(patterns, { dot: negated })
  return { text, root, patterns, isGlob, negated, has: (path: string) => matches(relative(root, path)) }
}

const select = (globs: ReadonlyArray<string>) => {
  const parsed = globs.map(parseGlob)
  return {
    wanted: parsed.filter(({ negated }) => !negated),
    isLeftOut: (path: string) => parsed.some(({ negated, has }) => negated && has(path))
  }
}

async function* read(globs: ReadonlyArray<string>): AsyncGenerator<File> {
  const { wanted, isLeftOut } = select(globs)
  const seen = new Set<string>()
  for (const { text, root, patterns, isGlob } of wanted) {
    const paths = await glob(patterns, { cwd: root, expandDirectories: false })
    if (paths.length === 0 && !isGlob) throw new Error(`src found no file at "${text}"`)
    for (const path of paths.sort()) {
      const file = join(root, path)
      if (seen.has(file) || isLeftOut(file)) continue
      seen.add(file)
      yield { path, contents: await readFile(file) }
    }
  }
}

/** A stream of the matching files, each once, read only as fast as they are taken. */
export const src = (globs: string | ReadonlyArray<string>): Readable => Readable.from(read([globs].flat()))

const write = async (path: string, contents: File["contents"]) => {
  await mkdir(dirname(path), { recursive: true })
  await writeFile(path, contents)
}

/** A stream that writes each file at its path under `folder`. */
export const dest = (folder: string): Writable =>
  new Writable({
    objectMode: true,
    write: (file: File, _, done) => void write(join(folder, file.path), file.contents).then(() => done(), done)
  })

/** Tells `onChange` the absolute path of each matching file that is added, changed or removed. */
export const watchFiles = (globs: ReadonlyArray<string>, onChange: (path: string) => void): FSWatcher => {
  const { wanted, isLeftOut } = select(globs)
  const roots = wanted.map(({ text, root, isGlob }) => (isGlob ? root : resolve(text)))
  return watch(roots, { ignoreInitial: true, ignored: isLeftOut }).on("all", (event, path) => {
    if (!event.endsWith("Dir") && wanted.some(({ has }) => has(path))) onChange(path)
  })
}

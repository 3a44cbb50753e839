/** The source of the first release, from the repository's history. */
import { execFileSync, spawnSync } from "node:child_process"
import { mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"

const RELEASE = "64e460d"

/** A shallow clone lacks it, and skips the tests that need it. */
export const hasRelease = () => spawnSync("git", ["cat-file", "-e", RELEASE]).status === 0

export const checkOutRelease = () => {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "release-")))
  const archive = execFileSync("git", ["archive", RELEASE, "src", "package.json"], { maxBuffer: 2 ** 26 })
  execFileSync("tar", ["-x", "-C", folder], { input: archive })
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"))
  return { load: (path) => import(join(folder, "src", path)), remove: () => rmSync(folder, { recursive: true }) }
}

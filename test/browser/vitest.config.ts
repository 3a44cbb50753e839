import { defineConfig } from "vitest/config"
import configFor from "../../vitest.config.ts"

const base = configFor({ mode: "full", command: "serve" })

export default defineConfig({ ...base, test: { ...base.test, include: ["test/browser/*.test.ts"], exclude: [] } })

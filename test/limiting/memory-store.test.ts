import { describe } from "vitest"
import { limitStoreContract } from "./store-contract.ts"
import { inMemory } from "./store-support.ts"

describe("the limit store in memory", () => limitStoreContract(() => inMemory()))

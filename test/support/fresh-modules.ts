// Test files share a process, as loading Effect anew for each would take longer than their tests. Each still gets the
// library, and so all that it remembers, afresh.
import { vi } from "vitest"

vi.resetModules()

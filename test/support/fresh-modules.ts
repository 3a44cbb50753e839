// Test files share a process, as loading Effect anew for each would take longer than their tests. Each still gets the
// library afresh, and finds no metric of another's.
import { Context, Metric } from "effect"
import { vi } from "vitest"

vi.resetModules()
Context.get(Context.empty(), Metric.MetricRegistry).clear()

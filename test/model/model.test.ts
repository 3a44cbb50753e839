import { playSchedules } from "./suite.ts"

playSchedules("model", 300, 1)

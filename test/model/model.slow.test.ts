import { playSchedules } from "./suite.ts"

playSchedules("model", 4000, 20)

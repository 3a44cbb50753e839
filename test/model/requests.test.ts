import { playSchedules } from "./suite.ts"

playSchedules("requests", 200, 1)

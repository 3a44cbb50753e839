import { playSchedules } from "./suite.ts"

playSchedules("requests", 4000, 20)

import { playSchedules } from "./suite.ts"

playSchedules(4000, 20)

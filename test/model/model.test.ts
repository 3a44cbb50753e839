import { playSchedules } from "./suite.ts"

playSchedules(300, 1)

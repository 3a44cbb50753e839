/** The runner's own output. */
import type { Hooks } from "./api.ts"

/** Prints a line with the time of day. */
export const log = (text: string): void => console.log(`[${new Date().toTimeString().slice(0, 8)}] ${text}`)

/** What a thrown value says. */
export const messageOf = (error: unknown): string => (error instanceof Error && error.message) || String(error)

const took = (millis: number) => (millis < 1000 ? `${Math.round(millis)} ms` : `${(millis / 1000).toFixed(1)} s`)

/** The hooks of a task file that sets none. */
export const logging: Required<Hooks> = {
  onStart: ({ name }) => log(`Started ${name}`),
  onEnd: ({ name, millis }) => log(`Finished ${name} after ${took(millis)}`),
  onError: ({ name, millis, error, interrupted }) =>
    log(
      interrupted
        ? `Interrupted ${name} after ${took(millis)}`
        : `Failed ${name} after ${took(millis)}: ${messageOf(error)}`
    )
}

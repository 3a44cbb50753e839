import type { Caller } from "../caller.ts"
import type { Cancel, Host } from "../host.ts"
import type { KeyId } from "../key.ts"

interface Poll<V, E> {
  readonly id: KeyId
  readonly caller: Caller<V, E>
  readonly again: () => void
  readonly giveUp: () => void
}

/** The loads that wait while another process fetches their key. They share one timer, and so look again in one batch. */
export class Poller<V, E> {
  private readonly polls = new Set<Poll<V, E>>()
  private cancelTimer: Cancel | undefined = undefined

  constructor(private readonly host: Host) {}

  get size(): number {
    return this.polls.size
  }

  wait(millis: number, poll: Poll<V, E>): void {
    this.polls.add(poll)
    poll.caller.seat = { release: () => this.remove(poll) }
    this.cancelTimer ??= this.host.after(millis, () => {
      this.cancelTimer = undefined
      for (const due of this.takeAll()) due.again()
    })
  }

  /** Takes out the polls for one key, or all. */
  takeAll(id?: KeyId): Array<Poll<V, E>> {
    const polls = [...this.polls].filter((poll) => id === undefined || Object.is(poll.id, id) || poll.id === id)
    for (const poll of polls) this.remove(poll)
    return polls
  }

  private remove(poll: Poll<V, E>): void {
    this.polls.delete(poll)
    if (this.polls.size > 0) return
    this.cancelTimer?.()
    this.cancelTimer = undefined
  }
}

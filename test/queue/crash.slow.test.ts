// Real processes and a real Redis, killed with SIGKILL.
import { fork } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout as pause } from "node:timers/promises"
import { redisQueueStore } from "effect-batchloader/redis"
import { describe, expect, it, onTestFinished } from "vitest"
import { eventually, ioRedis, nodeRedis } from "../redis/cache-support.ts"
import { range } from "../support/effect.ts"
import { hasRedis } from "../support/redis-server.mjs"
import { DURABLE, expectNothingLeft, openQueue, ownServer, reaches } from "./support.ts"

const setUp = async (options) => {
  const server = await ownServer(DURABLE)
  const folder = mkdtempSync(join(tmpdir(), "batchloader-crash-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const record = join(folder, "record")
  writeFileSync(record, "")
  let started = 0

  /** The two clients take turns. */
  const startConsumer = async () => {
    const setting = { url: server.url, record, options, clientName: started++ % 2 === 0 ? "ioredis" : "node-redis" }
    const script = new URL("./consumer-process.ts", import.meta.url)
    const child = fork(script, [JSON.stringify(setting)], {
      execArgv: ["--import", "tsx"],
      stdio: ["ignore", "ignore", "inherit", "ipc"]
    })
    const exited = once(child, "exit")
    onTestFinished(() => (child.kill("SIGKILL"), exited))
    await once(child, "message")
    return { child, exited }
  }

  /** Each delivery that has reached this step. */
  const deliveries = (wanted) =>
    readFileSync(record, "utf8")
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line))
      .filter(({ step }) => step === wanted)
      .flatMap((batch) => batch.items.map((item, index) => ({ item, ...batch.deliveries[index] })))

  return { server, startConsumer, deliveries, queue: openQueue(redisQueueStore(await nodeRedis(server))) }
}

describe.runIf(hasRedis())("a queue on Redis", { timeout: 180_000 }, () => {
  it("delivers every acknowledged offer, though consumers and Redis are killed mid-batch", async () => {
    const { deliveries, queue, server, startConsumer } = await setUp({ maxSize: 10, concurrency: 2, lease: 1000 })
    const consumers = [await startConsumer(), await startConsumer()]
    const [acknowledged, cutOff] = [new Map(), []]
    let [offered, isProducing] = [0, true]
    onTestFinished(() => void (isProducing = false))
    const produce = async () => {
      while (isProducing) {
        const item = offered++
        await queue.offer(item).then(
          (id) => acknowledged.set(item, id),
          () => {}
        )
        await pause(10)
      }
    }
    const producers = range(8).map(produce)

    for (const round of range(4)) {
      const { child, exited } = consumers[round % 2]
      child.send("hang")
      const [{ hanging }] = await once(child, "message")
      cutOff.push(...hanging)
      child.kill("SIGKILL")
      await exited
      if (round > 0) await server.restart()
      const before = acknowledged.size
      consumers[round % 2] = await startConsumer()
      await eventually(() => expect(acknowledged.size).toBeGreaterThan(before + 50))
    }
    isProducing = false
    await Promise.all(producers)
    await server.restart()
    await reaches(queue, {})

    const handled = deliveries("handled")
    const handledItems = new Set(handled.map(({ item }) => item))
    expect([...acknowledged.keys()].filter((item) => !handledItems.has(item))).toEqual([])
    expect(deliveries("started").filter(({ id, item }) => (acknowledged.get(item) ?? id) !== id)).toEqual([])
    const retried = new Set(handled.filter(({ attempt }) => attempt > 1).map(({ item }) => item))
    expect(cutOff.filter((item) => !retried.has(item))).toEqual([])
    // This renews the signal, however long the rounds took.
    await queue.offer("last")
    await reaches(queue, {})
    await expectNothingLeft(ioRedis(server))

    for (const { child } of consumers) child.send("close")
    expect(await Promise.all(consumers.map(({ exited }) => exited))).toEqual(Array(2).fill([0, null]))
  })

  it("makes a dead letter of an item that kills its consumer three times, and delivers its batch-mates", async () => {
    const { deliveries, queue, startConsumer } = await setUp({ concurrency: 3, lease: 1000, maxAttempts: 3 })
    const ids = await queue.offerAll([0, 1, 2, 3, "poison", 4, 5, 6, 7])
    for (const _ of range(3)) expect(await (await startConsumer()).exited).toEqual([null, "SIGKILL"])
    await startConsumer()
    await reaches(queue, { dead: 1 })
    expect(await queue.deadLetters()).toMatchObject([
      { id: ids[4], payload: '"poison"', reason: "Abandoned", attempts: 3 }
    ])
    expect(new Set(deliveries("handled").map(({ item }) => item))).toEqual(new Set(range(8)))
    const poisonings = deliveries("started").filter(({ item }) => item === "poison")
    expect(poisonings.map(({ attempt }) => attempt)).toEqual([1, 2, 3])
  })
})

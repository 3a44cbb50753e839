/** `npm run example:http-server [-- folder]`: serves the blog on `PORT`. With a folder, the database is kept there. */
import { createServer } from "node:http"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { runMain } from "@effect/platform-node/NodeRuntime"
import { Config, Layer } from "effect"
import { HttpRouter } from "effect/http"
import { layerDatabase } from "./database.ts"
import { Loaders } from "./loaders.ts"
import { Routes } from "./routes.ts"
import { Views } from "./views.ts"

const Listener = NodeHttpServer.layerConfig(createServer, {
  host: Config.succeed("127.0.0.1"),
  port: Config.withDefault(Config.Int("PORT"), 3000)
})

// Layers close from the top down: requests under way end, then the sink writes what it holds, then the database closes.
const Server = HttpRouter.serve(Routes).pipe(
  Layer.provide(Listener),
  Layer.provide([Loaders.layer, Views.layer]),
  Layer.provide(layerDatabase(process.argv[2]))
)

// `runMain` turns SIGTERM and Ctrl-C into an interruption, and waits for the Layers to close.
runMain(Layer.launch(Server))

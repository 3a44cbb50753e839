import { DateTime, Effect, Layer, Schema } from "effect"
import { Loader } from "effect-batchloader"
import { HttpRouter, HttpServerRequest, HttpServerResponse } from "effect/http"
import { PrometheusMetrics } from "effect/observability"
import { addComment, showFeed, showPost } from "./blog.ts"
import { Views } from "./views.ts"

// An id that Postgres refuses would fail its whole batch, other requests' keys included. So it is refused here.
const Id = Schema.Number.check(Schema.isInt32())
const Count = Schema.Int.check(Schema.isBetween({ minimum: 0, maximum: 100 }))
const Text = Schema.NonEmptyString.check(Schema.makeFilter((text) => !text.includes("\0") || "Expected no NUL"))

const postId = HttpRouter.schemaPathParams(Schema.Struct({ id: Schema.FiniteFromString.pipe(Schema.decodeTo(Id)) }))
const feedQuery = HttpServerRequest.schemaSearchParams(
  Schema.Struct({ first: Schema.optional(Schema.FiniteFromString.pipe(Schema.decodeTo(Count))) })
)
const newComment = HttpServerRequest.schemaBodyJson(Schema.Struct({ authorId: Id, body: Text }))

const getFeed = Effect.flatMap(feedQuery, ({ first = 10 }) => showFeed(first))

const getPost = Effect.gen(function* () {
  const { id } = yield* postId
  const post = yield* showPost(id)
  const views = yield* Views
  yield* views.push({ postId: id, at: yield* DateTime.nowAsDate })
  return post
})

const postComment = Effect.gen(function* () {
  const { id } = yield* postId
  return yield* addComment({ ...(yield* newComment), postId: id })
})

type Failure = Effect.Error<typeof getFeed | typeof getPost | typeof postComment>

const refusal = (status: number, error: string) => Effect.succeed(HttpServerResponse.jsonUnsafe({ error }, { status }))

const asJson = <R>(answer: Effect.Effect<unknown, Failure, R>) =>
  answer.pipe(
    Effect.flatMap((body) => HttpServerResponse.json(body)),
    Effect.catchTags({
      SchemaError: ({ message }) => refusal(400, message),
      NoSuchElementError: () => refusal(404, "there is no such post or author"),
      BatchError: ({ message }) => refusal(503, message)
    })
  )

/** Gives each request a memo of its own. */
const Memo = HttpRouter.middleware(Loader.withMemo).layer

export const Routes = HttpRouter.addAll([
  HttpRouter.route("GET", "/posts", asJson(getFeed)),
  HttpRouter.route("GET", "/posts/:id", asJson(getPost)),
  HttpRouter.route("POST", "/posts/:id/comments", asJson(postComment)),
  HttpRouter.route(
    "GET",
    "/metrics",
    Effect.map(PrometheusMetrics.format(), (page) => HttpServerResponse.text(page))
  )
]).pipe(Layer.provide(Memo))

/** The code of row-by-row.ts in `Effect.gen`, with a loader in place of each query function. */
import { Effect, Option } from "effect"
import { Loader } from "effect-batchloader"
import type { Author, Comment, Post } from "../blog/database.ts"
import type { Way } from "./request.ts"

type Ids = ReadonlyArray<number>

// Loads can share a batch only if they wait at the same time.
const together = { concurrency: "unbounded" } as const

/** Answers the request with loaders that last as long as its scope. */
export const withEffect: Way = (query) =>
  Effect.gen(function* () {
    const select = <Row>(sql: string, parameters?: Array<Ids>) => Effect.tryPromise(() => query<Row>(sql, parameters))

    // `run` gets all the ids that were asked for together, each once. `id` says whose answer a row belongs in.
    const postsOf = yield* Loader.grouped({
      run: (ids: Ids) => select<Post>(`select * from posts where "authorId" = any($1) order by id`, [ids]),
      id: (post) => post.authorId
    })
    const commentsOn = yield* Loader.grouped({
      run: (ids: Ids) => select<Comment>(`select * from comments where "postId" = any($1) order by id`, [ids]),
      id: (comment) => comment.postId
    })
    const authorById = yield* Loader.findById({
      run: (ids: Ids) => select<Author>(`select * from authors where id = any($1)`, [ids]),
      id: (author) => author.id
    })

    // Each function still asks for one thing, and knows nothing of batches.
    const withCommenter = Effect.fnUntraced(function* (comment: Comment) {
      const commenter = yield* authorById.load(comment.authorId)
      return { ...comment, commenter: Option.getOrUndefined(commenter) }
    })
    const withComments = Effect.fnUntraced(function* (post: Post) {
      const comments = yield* commentsOn.load(post.id)
      return { ...post, comments: yield* Effect.forEach(comments, withCommenter, together) }
    })
    const withPosts = Effect.fnUntraced(function* (author: Author) {
      const posts = yield* postsOf.load(author.id)
      return { ...author, posts: yield* Effect.forEach(posts, withComments, together) }
    })

    const authors = yield* select<Author>(`select * from authors order by id`)
    return yield* Effect.forEach(authors, withPosts, together)
  }).pipe(Effect.scoped, Effect.runPromise)

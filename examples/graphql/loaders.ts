import { createGroupedLoader, createLoaderById } from "effect-batchloader/promise"
import type { Author, Comment, Database, Post } from "../blog/database.ts"

/**
 * The loaders of one request. Each has a cache of its own, so a row is read once for a request and no request sees
 * another's rows. They need no closing: a loader at rest holds nothing.
 */
export const makeLoaders = (query: Database["query"]) => ({
  author: createLoaderById({
    name: "author",
    run: (ids: ReadonlyArray<number>) => query<Author>("select * from authors where id = any($1)", [ids]),
    id: (author) => author.id,
    cache: {}
  }),
  post: createLoaderById({
    name: "post",
    run: (ids: ReadonlyArray<number>) => query<Post>("select * from posts where id = any($1)", [ids]),
    id: (post) => post.id,
    cache: {}
  }),
  postsOfAuthor: createGroupedLoader({
    name: "postsOfAuthor",
    run: (ids: ReadonlyArray<number>) =>
      query<Post>(`select * from posts where "authorId" = any($1) order by id`, [ids]),
    id: (post) => post.authorId,
    cache: {}
  }),
  commentsOfPost: createGroupedLoader({
    name: "commentsOfPost",
    run: (ids: ReadonlyArray<number>) =>
      query<Comment>(`select * from comments where "postId" = any($1) order by id`, [ids]),
    id: (comment) => comment.postId,
    cache: {}
  })
})

/** What `makeLoaders` gives. */
export type Loaders = ReturnType<typeof makeLoaders>

import { createGroupedLoader, createLoaderById, memoize } from "effect-batchloader/promise"
import type { Author, Comment, Database, Post } from "../blog/database.ts"

/** The loaders of the whole server, so that requests share batches. They have no cache, and keep no row. */
export const makeLoaders = (query: Database["query"]) => ({
  author: createLoaderById({
    name: "author",
    run: (ids: ReadonlyArray<number>) => query<Author>("select * from authors where id = any($1)", [ids]),
    id: (author) => author.id
  }),
  post: createLoaderById({
    name: "post",
    run: (ids: ReadonlyArray<number>) => query<Post>("select * from posts where id = any($1)", [ids]),
    id: (post) => post.id
  }),
  postsOfAuthor: createGroupedLoader({
    name: "postsOfAuthor",
    run: (ids: ReadonlyArray<number>) =>
      query<Post>(`select * from posts where "authorId" = any($1) order by id`, [ids]),
    id: (post) => post.authorId
  }),
  commentsOfPost: createGroupedLoader({
    name: "commentsOfPost",
    run: (ids: ReadonlyArray<number>) =>
      query<Comment>(`select * from comments where "postId" = any($1) order by id`, [ids]),
    id: (comment) => comment.postId
  })
})

/** The loaders as one request sees them: it reads a row once, and no other request sees what it remembers. */
export const forRequest = (shared: ReturnType<typeof makeLoaders>) => ({
  author: memoize(shared.author),
  post: memoize(shared.post),
  postsOfAuthor: memoize(shared.postsOfAuthor),
  commentsOfPost: memoize(shared.commentsOfPost)
})

/** What `forRequest` gives. */
export type Loaders = ReturnType<typeof forRequest>

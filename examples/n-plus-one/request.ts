/** The one request that all three ways answer: every author, with their posts, the comments, and who wrote each. */
import type { Author, Comment, Database, Post } from "../blog/database.ts"

/** The answer: four levels, each of which needs the ids from the level above. */
export type Blog = Array<
  Author & { posts: Array<Post & { comments: Array<Comment & { commenter: Author | undefined }> }> }
>

/** A way to answer the request. It starts from nothing each time, as a server would for each request. */
export type Way = (query: Database["query"]) => Promise<Blog>

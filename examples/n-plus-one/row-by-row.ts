/** The N+1 problem: each row asks the database for its own children. */
import type { Author, Comment, Post } from "../blog/database.ts"
import type { Way } from "./request.ts"

/** Answers the request with a query for each row. */
export const rowByRow: Way = async (query) => {
  const postsOf = (id: number) => query<Post>(`select * from posts where "authorId" = $1 order by id`, [id])
  const commentsOn = (id: number) => query<Comment>(`select * from comments where "postId" = $1 order by id`, [id])
  const authorById = async (id: number) => (await query<Author>(`select * from authors where id = $1`, [id]))[0]

  const withCommenter = async (comment: Comment) => {
    const commenter = await authorById(comment.authorId)
    return { ...comment, commenter }
  }
  const withComments = async (post: Post) => {
    const comments = await commentsOn(post.id)
    return { ...post, comments: await Promise.all(comments.map(withCommenter)) }
  }
  const withPosts = async (author: Author) => {
    const posts = await postsOf(author.id)
    return { ...author, posts: await Promise.all(posts.map(withComments)) }
  }

  const authors = await query<Author>(`select * from authors order by id`)
  return Promise.all(authors.map(withPosts))
}

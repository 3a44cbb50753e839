/** Puts measurements into words. */
import { styleText } from "node:util"
import type { Measurement } from "./measure.ts"
import type { Blog } from "./request.ts"

/** A heading with the totals, then each statement and how often it was sent. */
export const describeCost = ({ millis, queries, statements, title }: Measurement): string => {
  const totals = `${String(queries).padStart(5)} queries ${millis.toFixed(1).padStart(8)} ms`
  const lines = [...statements].map(([sql, count]) => `${String(count).padStart(5)} × ${styleText("dim", sql)}`)
  return [styleText("bold", title.padEnd(47) + totals), ...lines].join("\n")
}

/** How many rows an answer holds on each level. */
export const describeAnswer = (authors: Blog): string => {
  const posts = authors.flatMap((author) => author.posts)
  const comments = posts.flatMap((post) => post.comments)
  const commenters = new Set(comments.flatMap((comment) => comment.commenter?.name ?? []))
  return `${authors.length} authors, ${posts.length} posts, ${comments.length} comments by ${commenters.size} commenters`
}

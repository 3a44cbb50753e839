/** A blog in an embedded Postgres, with the same rows on every run. It counts the queries that it is asked. */
import { PGlite } from "@electric-sql/pglite"

/** A row of `authors`. */
export interface Author {
  readonly id: number
  readonly name: string
}

/** A row of `posts`. */
export interface Post {
  readonly id: number
  readonly authorId: number
  readonly title: string
}

/** A row of `comments`. `authorId` is who wrote the comment. */
export interface Comment {
  readonly id: number
  readonly postId: number
  readonly authorId: number
  readonly body: string
}

/** An open database. */
export interface Database {
  /** Runs one statement and gives its rows. */
  readonly query: <Row>(sql: string, parameters?: Array<unknown>) => Promise<Array<Row>>
  /** How many times `query` has been called. Seeding does not count. */
  readonly queryCount: () => number
  readonly close: () => Promise<void>
}

/** How many rows each table holds. Ids run from 1. */
export const SEEDED = { authors: 25, posts: 100, comments: 300 } as const

// Posts and comments are dealt out in turn, so the rows of one parent are not neighbours.
const SEED = `
  create table authors (id int primary key, name text not null);
  create table posts (id int primary key, "authorId" int not null references authors, title text not null);
  create table comments (
    id int primary key,
    "postId" int not null references posts,
    "authorId" int not null references authors,
    body text not null
  );
  create index on posts ("authorId");
  create index on comments ("postId");

  insert into authors select n, 'Author ' || n from generate_series(1, ${SEEDED.authors}) n;
  insert into posts
    select n, 1 + (n - 1) % ${SEEDED.authors}, 'Post ' || n from generate_series(1, ${SEEDED.posts}) n;
  insert into comments
    select n, 1 + (n - 1) % ${SEEDED.posts}, 1 + (n * 7 + n / 10) % ${SEEDED.authors}, 'Comment ' || n
    from generate_series(1, ${SEEDED.comments}) n;
  analyze;
`

/** Starts a Postgres in memory and seeds it. */
export const openDatabase = async (): Promise<Database> => {
  const postgres = await PGlite.create()
  await postgres.exec(SEED)
  let queryCount = 0
  return {
    query: async <Row>(sql: string, parameters?: Array<unknown>) => {
      queryCount++
      return (await postgres.query<Row>(sql, parameters)).rows
    },
    queryCount: () => queryCount,
    close: () => postgres.close()
  }
}

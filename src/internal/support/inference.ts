/** Types that steer what the compiler infers for a constructor, and leave no trace in a hover or an error. */
import type * as Types from "effect/Types"

/**
 * `T`, with nothing inferred from this place. A result needs it around the requirements of options that may be absent,
 * which would otherwise be taken from what the call's surroundings expect: `any`, inside `Effect.all`. The built-in
 * `NoInfer` would stay in the result.
 */
export type Given<T> = Types.NoInfer<T>

/** Infers from an argument as `Shape` would. Once `Item` is known it is `unknown`, and drops out of an intersection. */
export type InferredAs<Item, Shape> = [Item] extends [never] ? Shape : unknown

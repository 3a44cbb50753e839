/** Checks options against tables of rules. A rule is a Schema, and the words for it in an error message. */
import * as Duration from "effect/Duration"
import * as Formatter from "effect/Formatter"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { InvalidOptions } from "../../Errors.ts"

export interface Rule {
  readonly takes: string
  readonly accepts: (value: unknown) => boolean
  /** The rules for the fields of an option that is itself an object. */
  readonly fields?: Table
}

export interface Table {
  readonly rules: Readonly<Record<string, Rule>>
  readonly required: ReadonlyArray<string>
}

export const rule = (takes: string, schema: Schema.Top): Rule => ({ takes, accepts: Schema.is(schema) })

export const ruleWhere = (takes: string, accepts: (value: unknown) => boolean): Rule =>
  rule(
    takes,
    Schema.declare((value): value is unknown => accepts(value))
  )

export const table = (rules: Table["rules"], ...required: Array<string>): Table => ({ rules, required })

export const nested = (fields: Table): Rule => ({
  takes: `{ ${Object.keys(fields.rules).join(", ")} }`,
  accepts: Predicate.isObject,
  fields
})

export const oneOf = (...choices: Array<string>): Rule =>
  rule(`one of ${choices.map((choice) => `"${choice}"`).join(", ")}`, Schema.Literals(choices))

const DURATION_FIELDS = /^(weeks|days|hours|minutes|(milli|micro|nano)?seconds)$/

/** The milliseconds in a `Duration.Input`, or NaN. Effect alone would read NaN, `{}` and a Date as zero. */
export const millisOf = (input: unknown): number => {
  if (typeof input === "number") return input
  if (Predicate.isObject(input) && !Duration.isDuration(input)) {
    const fields = Object.entries(input)
    const isPart = ([field, part]: [string, unknown]) => DURATION_FIELDS.test(field) && Number.isFinite(part ?? 0)
    if (fields.length === 0 || !fields.every(isPart)) return NaN
  }
  // `fromInput` answers `None` for anything that is not a `Duration.Input`.
  const duration = Duration.fromInput(input as Duration.Input)
  return duration._tag === "Some" ? Duration.toMillis(duration.value) : NaN
}

/** The milliseconds of an option that has passed its rule, or the default. */
export const millisOr = <D>(input: Duration.Input | undefined, fallback: D): number | D =>
  input === undefined ? fallback : millisOf(input)

const isCount = (value: unknown) => typeof value === "number" && value >= 1 && Math.floor(value) === value

export const aFunction = ruleWhere("a function", Predicate.isFunction)
export const aString = rule("a string", Schema.String)
export const aBoolean = rule("true or false", Schema.Boolean)
export const aCount = ruleWhere("a whole number from 1, or Infinity", isCount)
export const aPositiveNumber = ruleWhere("a number above 0", (value) => typeof value === "number" && value > 0)
export const aDuration = ruleWhere('a duration from 0, such as 50 or "1 second"', (value) => millisOf(value) >= 0)
export const aPositiveDuration = ruleWhere(
  'a duration above 0, such as 50 or "1 second"',
  (value) => millisOf(value) > 0
)

export const invalid = (label: string, option: string, got: string, takes: string): InvalidOptions =>
  new InvalidOptions({ option, message: `${label}: ${option} takes ${takes}, but got ${got}` })

/** Objects are not printed: one passed by mistake may be a client that holds credentials. */
const show = (value: unknown): string => {
  if (typeof value === "function") return "a function"
  if (typeof value !== "object" || value === null) return Formatter.format(value)
  return Duration.isDuration(value) ? `${Duration.toMillis(value)} ms` : Array.isArray(value) ? "an array" : "an object"
}

/** Throws `InvalidOptions` unless `value` follows the rule. */
export const checkValue = (label: string, option: string, { accepts, fields, takes }: Rule, value: unknown): void => {
  if (!accepts(value)) throw invalid(label, option, show(value), takes)
  if (fields !== undefined) check(label, fields, value, `${option}.`)
}

/** Throws `InvalidOptions` for the first option that is unknown, missing or wrong. `undefined` counts as left out. */
export const check = (label: string, { required, rules }: Table, options: unknown, path = ""): void => {
  if (!Predicate.isObject(options)) throw invalid(label, "options", show(options), "an object")
  for (const name in options) {
    const value = options[name]
    const known = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (known === undefined) {
      throw new InvalidOptions({
        option: path + name,
        message: `${label}: there is no option ${path}${name}; the options are ${Object.keys(rules).join(", ")}`
      })
    }
    if (value !== undefined) checkValue(label, path + name, known, value)
  }
  for (const name of required) {
    if (options[name] === undefined) throw invalid(label, path + name, "nothing", rules[name]?.takes ?? "a value")
  }
}

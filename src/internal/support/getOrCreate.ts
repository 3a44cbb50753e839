/** The value for `key`, which is made and stored if there is none. */
export const getOrCreate = <K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  make: () => V
): V => {
  let value = map.get(key)
  if (value === undefined) map.set(key, (value = make()))
  return value
}

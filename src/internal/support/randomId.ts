/** 64 random bits as text. Ask at first use: some runtimes give no randomness while a module loads. */
export const randomId = (): string => crypto.getRandomValues(new BigUint64Array(1))[0]!.toString(36)

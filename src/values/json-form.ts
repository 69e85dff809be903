/** The value as it would come back from JSON, for `as: 'json'`. */
export function toJsonForm(value: unknown): unknown {
  const text: string | undefined = JSON.stringify(value);
  return text === undefined ? undefined : JSON.parse(text);
}

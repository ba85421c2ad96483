// The `KEY=VALUE,...` form of docker buildx's flags.
import { UsageError } from '../session.js';

export function splitPair(text: string): [name: string, value: string | undefined] {
  const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
  return [name, value];
}

/**
 * A field that holds a comma is in double quotes, and the case of a key does not count. With `keys`, any other key is
 * refused. No value is shown, since one may be a secret.
 */
export function fieldsOf(flag: string, text: string, keys?: string[]): Record<string, string | undefined> {
  const fields = (text.match(/"(?:[^"]|"")*"|[^,]+/g) ?? []).map((field) => {
    const [written, value] = splitPair(field.startsWith('"') ? field.slice(1, -1).replaceAll('""', '"') : field);
    const key = written.trim().toLowerCase();
    if (value !== undefined && (!keys || keys.includes(key))) return [key, value];
    throw new UsageError(
      `${flag} takes KEY=VALUE with commas between${keys ? `, and the keys ${keys.join(', ')}` : ''}`,
    );
  });
  return Object.fromEntries(fields);
}

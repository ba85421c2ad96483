// Sizes, ID maps and fields, as storage.conf, Containerfiles and the command write them.

/** Like `10G`, `1.5gb` or `512MiB`. Units are powers of 1024. Undefined if the text is no size. */
export function parseSize(text: string): number | undefined {
  const [, number, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])i?)?b?$/.exec(text.trim().toLowerCase()) ?? [];
  const bytes = Math.ceil(Number(number) * 1024 ** (unit ? 'kmgtp'.indexOf(unit) + 1 : 0));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** One or more of `CONTAINER:HOST:SIZE`, joined by colons, commas or spaces. Undefined if the text is not that. */
export function parseIdRanges(text: string): { containerId: number; hostId: number; size: number }[] | undefined {
  if (!/^\d+:\d+:\d+((:|\s*,\s*|\s+)\d+:\d+:\d+)*$/.test(text.trim())) return undefined;
  return [...text.matchAll(/(\d+):(\d+):(\d+)/g)].map(([, inside, outside, size]) => ({
    containerId: Number(inside),
    hostId: Number(outside),
    size: Number(size),
  }));
}

/** Splits `NAME=VALUE` at its first "=". Without one, the value is undefined. */
export function splitPair(text: string): [name: string, value: string | undefined] {
  const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
  return [name, value];
}

/** The pairs of BuildKit's `key=value,key`. A field that holds a comma is in double quotes, as in CSV. */
export function splitFields(text: string): [name: string, value: string | undefined][] {
  const fields = text.match(/"(?:[^"]|"")*"|[^,]+/g) ?? [];
  return fields.map((field) => splitPair(field.startsWith('"') ? field.slice(1, -1).replaceAll('""', '"') : field));
}

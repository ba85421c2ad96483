import { printable } from '../../common/text.js';

export function shortId(id: string): string {
  return /^(sha\d+:)?[0-9a-f]{64,}$/.test(id) ? id.replace(/^sha\d+:/, '').slice(0, 12) : id;
}

/** In decimal units, as podman prints sizes. */
export function formatSize(bytes: number): string {
  const units = ['B', 'kB', 'MB', 'GB', 'TB', 'PB'];
  let value = bytes;
  while (value >= 999.5 && units.length > 1) {
    value /= 1000;
    units.shift();
  }
  return `${Number(value.toPrecision(3))} ${units[0]}`;
}

export function formatAge(time: Date): string {
  const seconds = (time.getTime() - Date.now()) / 1000;
  if (Number.isNaN(seconds)) return 'unknown';
  const spans = { year: 31_557_600, month: 2_629_800, week: 604_800, day: 86_400, hour: 3600, minute: 60 };
  const [unit, span] = Object.entries(spans).find(([, length]) => Math.abs(seconds) >= length) ?? ['second', 1];
  return new Intl.RelativeTimeFormat('en').format(Math.trunc(seconds / span), unit as Intl.RelativeTimeFormatUnit);
}

export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  return cells.map((row) =>
    row
      .map((cell, at) => cell.padEnd((widths[at] ?? 0) + 2))
      .join('')
      .trimEnd(),
  );
}

/** JSON.stringify leaves C1 and bidirectional controls as they are, and a terminal would act on them. */
export function jsonText(value: unknown, indent = 0): string {
  const escaped = (character: string): string =>
    printable(character) === character ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const withMaps = (_key: string, each: unknown): unknown => (each instanceof Map ? Object.fromEntries(each) : each);
  return JSON.stringify(value, withMaps, indent).replace(/[^\n -~]/gu, escaped);
}

export const json = (value: unknown): string[] => jsonText(value, 2).split('\n');

/** Quoted text, a path and a reference stay whole, since the user may have to find or paste them. */
const DIGEST_OR_KEPT = /"[^"]*"|(?<!\S)[^\s/@]*[/@]\S*|\b([0-9a-f]{128}|[0-9a-f]{64})\b/g;

/** Cuts the digests and IDs in a message to 12 digits, or to as many more as it takes to tell them apart. */
export function shortenDigests(message: string): string {
  const all = new Set(message.match(/\b([0-9a-f]{128}|[0-9a-f]{64})\b/g));
  let length = 12;
  while (new Set([...all].map((hex) => hex.slice(0, length))).size < all.size) length++;
  return message.replace(DIGEST_OR_KEPT, (whole, hex?: string) => hex?.slice(0, length) ?? whole);
}

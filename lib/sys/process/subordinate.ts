// /etc/subuid and /etc/subgid: the ranges of IDs that a user may hand out.
import { readFile } from 'node:fs/promises';
import { ifExists, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { decodeTextFile } from '../../common/text-file.js';
import { MAX_ID } from '../files/file-metadata.js';

/** A range of consecutive IDs. */
export interface IdSpan {
  /** The first ID. */
  start: number;
  /** How many IDs there are. */
  size: number;
}

async function recordsOf(path: string): Promise<string[][]> {
  const bytes = await ifExists(readFile(path));
  // Only the comment field of passwd is likely to be in a legacy code page, and that is not looked at.
  const text = path === '/etc/passwd' ? `${bytes ?? ''}` : decodeTextFile(bytes ?? Buffer.of(), path, 'INVALID_CONFIG');
  return text.split(/\r\n|\r|\n/).map((line) => line.split(':').map((field) => field.trim()));
}

/** Sorted. A line may have the user's name or ID, and `user` may be either. */
export async function subordinateIds(kind: 'uid' | 'gid', ...user: string[]): Promise<IdSpan[]> {
  const account = (await recordsOf('/etc/passwd')).find(
    ([name = '', , id = '']) => user.includes(name) || user.includes(id),
  );
  const [path, owners] = [`/etc/sub${kind}`, [...user, account?.[0], account?.[2]].filter(Boolean)];
  const spans = (await recordsOf(path)).flatMap(([owner, ...numbers], line) => {
    if (!owners.includes(owner)) return [];
    const [start = 0, size = 0] = numbers.map(Number);
    if (/^\d+:\d+$/.test(numbers.join(':')) && start + size <= MAX_ID + 1) return size > 0 ? { start, size } : [];
    const problem = `${quote(path)}, line ${line + 1}: expected NAME:FIRST:COUNT, with IDs up to ${MAX_ID}`;
    throw new OvermountError('INVALID_CONFIG', problem, { path });
  });
  return joinSpans(spans);
}

/** Sorted, with those that overlap made one. The kernel refuses a map that has an ID twice. */
function joinSpans(spans: IdSpan[]): IdSpan[] {
  const joined: IdSpan[] = [];
  for (const { start, size } of spans.sort((a, b) => a.start - b.start)) {
    const last = joined.at(-1);
    if (last && start < last.start + last.size) last.size = Math.max(last.size, start + size - last.start);
    else joined.push({ start, size });
  }
  return joined;
}

/** Gives the spans to a container's IDs in turn, from `first`. */
export function mapSpans(spans: readonly IdSpan[], first = 0) {
  let next = first;
  return spans.map(({ start, size }) => {
    next += size;
    return { containerId: next - size, hostId: start, size };
  });
}

// What one COPY or ADD reads, as tars whose paths are relative to its destination.
import { mkdir } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { getChunks, stat } from '../../archive/copy/in-root.js';
import type { IdMapOptions } from '../../archive/ownership/id-map.js';
import { packItems } from '../../archive/pack/packer.js';
import { hasWildcards, literally } from '../../archive/select/pattern.js';
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { TaskContext } from '../../drivers/driver.js';
import { makeEntry } from '../../tar/encode.js';
import { invalid } from '../language/words.js';

/** A directory that sources are read from as if it were the root. */
export interface Origin extends IdMapOptions {
  path: string;
  exclude?: readonly string[];
  /** For messages. */
  label: string;
}

/** A stage or an image that is copied from. */
export interface SourceTree {
  /** Equal only where its files are. Undefined while they are in no sealed layer. */
  identity: string | undefined;
  open(): Promise<Origin & AsyncDisposable>;
}

export interface Part {
  /** A single file, which may be given the destination's own name. */
  file?: string | undefined;
  /** Its entries come from an archive that ADD unpacks. */
  unpacked?: boolean;
  tar(): Chunks;
}

export async function localParts(
  { path: root, label, ...origin }: Origin,
  pattern: string,
  unpacks: boolean,
  task: TaskContext,
): Promise<Part[]> {
  const options = { ...origin, ...task, sourceDateEpoch: null };
  const [matches = []] = await stat(root, pattern, { ...options, checkArchives: unpacks });
  if (matches.length === 0 && !hasWildcards(pattern)) {
    const isIgnored = origin.exclude?.length && (await stat(root, pattern)).flat().length > 0;
    const reason = isIgnored ? 'is left out by the ignore file' : `does not exist in ${label}`;
    throw new OvermountError('NOT_FOUND', `${quote(pattern)} ${reason}`, { path: pattern });
  }
  return matches.map(({ path, type, isArchive = false }) => ({
    file: type === 'directory' || isArchive ? undefined : posix.basename(path),
    unpacked: isArchive,
    tar: () => getChunks(root, literally(path), { ...options, expandArchives: isArchive }),
  }));
}

export function inlinePart(name: string, content: string): Part {
  if (name.includes('/') || /^\.\.?$/.test(name))
    throw invalid(`the heredoc ${quote(name)} needs a name that a file could have`);
  const body = Buffer.from(content);
  const entry = () =>
    makeEntry({ path: name, type: 'file', size: body.length, mtimeNs: BigInt(Date.now()) * 1_000_000n });
  return { file: name, tar: () => packItems([{ entry: entry(), body: [body] }]) };
}

/** `directory` does not exist yet. A URL that names no file gives a part whose `file` is empty. */
export async function remotePart(url: URL, directory: string, fetch: (path: string) => Promise<void>): Promise<Part> {
  // Decoded first, so that an escaped slash is no part of the name.
  const name = (percentDecode(url.pathname).split(/[/\0]/).at(-1) as string).replace(/^\.\.?$/, '');
  await mkdir(directory);
  await fetch(join(directory, name || 'download'));
  return { file: name, tar: () => getChunks(directory, '.', { sourceDateEpoch: null }) };
}

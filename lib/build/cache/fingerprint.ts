import { createHash } from 'node:crypto';
import type { Part } from '../sources/parts.js';
import type { FileDigests } from './file-digests.js';

export const hashOf = (...values: unknown[]): string =>
  createHash('sha256').update(JSON.stringify(values)).digest('hex');

/** A digest of a step's settings and of the files that it reads, without their times. It is the same on any machine. */
export async function fingerprintOf(settings: unknown, parts: readonly Part[], digests: FileDigests): Promise<string> {
  const hash = createHash('sha256').update(JSON.stringify(settings));
  const firstNames = new Map<string, string>();
  await digests.learn(parts);
  for (const [at, { kind, files }] of parts.entries()) {
    const rows = files.map(({ path, node, isAncestorOnly }) => {
      const { type, mode, uid, gid, size, linkTarget, major, minor, xattrs, inode } = node;
      if (node.nlink > 1 && !node.folder && !firstNames.has(inode)) firstNames.set(inode, `${at}/${path}`);
      const isOrdinary = node.nlink < 2 && type === 'file' && xattrs.size === 0;
      const rest = isOrdinary ? 0 : [linkTarget, major, minor, [...xattrs], firstNames.get(inode), isAncestorOnly];
      return [path, type, mode, uid, gid, size, digests.of(node), rest];
    });
    hash.update(JSON.stringify([kind, rows]));
  }
  return hash.digest('hex');
}

// Writes the parts of a COPY or an ADD into the workspace.
import { posix } from 'node:path';
import { stat } from '../../archive/copy/in-root.js';
import type { Owner } from '../../archive/ownership/id-map.js';
import { literally } from '../../archive/select/pattern.js';
import { realPathIn } from '../../archive/view/dir.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { findAccount } from '../../runtime/accounts.js';
import { filterXattrs } from '../../sys/files/file-metadata.js';
import { Handle } from '../../sys/files/handle.js';
import type { Entry } from '../../tar/entry.js';
import { invalid } from '../language/words.js';
import type { Part } from './copy-parts.js';
import type { Workspace } from './workspace.js';

export interface Copy {
  /** Absolute. */
  destination: string;
  /** It was written as a directory's path. */
  intoDirectory: boolean;
  chown: string | undefined;
  mode: number | undefined;
  /** From a stage or an image, files keep their owners. From the context they become root's. */
  keepsOwners: boolean;
}

const ROOT = { uid: 0, gid: 0 };

export function modeOf(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (!/^0?[0-7]{1,4}$/.test(text)) throw invalid(`--chmod takes an octal mode such as 755, but got ${quote(text)}`);
  return Number.parseInt(text, 8);
}

/** What the builder's machine says of who may use a file means nothing in the image. */
export function leaveHostBehind(entry: Entry): void {
  Object.assign(entry, ROOT, { mode: entry.mode & 0o1777 });
  entry.xattrs = filterXattrs(entry.xattrs, (name) => /^(user\.|security\.(capability|ima)$)/.test(name));
}

export const isFromHost = (copy: Copy, part: Part): boolean => !copy.keepsOwners && !part.unpacked;

async function ownerOf(workspace: Workspace, chown: string | undefined): Promise<Owner | undefined> {
  if (chown === undefined) return undefined;
  const { uid, gid = uid } = await findAccount(workspace.path, chown);
  return { uid, gid };
}

/** The directory to extract into, and the name to give a single file. */
async function placeOf(workspace: Workspace, { destination, intoDirectory }: Copy, parts: readonly Part[]) {
  const [{ file } = {}] = parts;
  const [[existing] = []] = await stat(workspace.path, literally(destination));
  if (parts.length === 1 && file !== undefined && !intoDirectory && existing?.type !== 'directory') {
    // A symlink at the destination is written through, inside the root.
    using root = Handle.directory(workspace.path);
    const real = `/${await realPathIn(root, destination)}`;
    return { into: posix.dirname(real), name: posix.basename(real) };
  }
  if (parts.some((part) => part.file === '')) throw invalid('the URL names no file, so the destination must');
  if (!existing || existing.type === 'directory' || existing.type === 'symlink') return { into: destination };
  throw new OvermountError('NOT_DIRECTORY', `the destination ${quote(destination)} is not a directory`, {
    path: destination,
  });
}

/** Gives the paths that it wrote. */
export async function copyInto(workspace: Workspace, copy: Copy, parts: readonly Part[]): Promise<string[]> {
  const [owner, place] = [await ownerOf(workspace, copy.chown), await placeOf(workspace, copy, parts)];
  const written = new Set<string>();
  for (const part of parts) {
    const edit = (entry: Entry): void => {
      if (isFromHost(copy, part)) leaveHostBehind(entry);
      if (part.unpacked) return;
      Object.assign(entry, owner);
      if (entry.type !== 'symlink') entry.mode = copy.mode ?? entry.mode;
    };
    for (const path of await workspace.put(part.tar(), { ...place, owner: owner ?? ROOT, edit }))
      written.add(`/${path}`);
  }
  return [...written].sort();
}

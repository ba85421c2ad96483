// Reads names with all their metadata: one at once, or a whole directory as one job.
import { Pacer } from '../../common/pacer.js';
import { encodeName } from '../../common/text.js';
import { addon, awaitNative, callNative } from '../addon.js';
import { PathHandle } from '../portable/path-handle.js';
import { extentsByPath, inspectByPath, scanByPath } from '../portable/reading.js';
import { WireReader } from '../wire.js';
import { type Extent, type FileInfo, NO_XATTRS, toNanoseconds, typeOfMode } from './file-metadata.js';
import type { Place } from './handle.js';

/** Stands among a file's xattrs for those that the caller may not read. */
export const DENIED_XATTR = '';

export type { FileInfo };

function readInfo(input: WireReader): FileInfo {
  const name = input.name();
  const mode = input.u32();
  const type = typeOfMode(mode);
  const info: FileInfo = {
    name,
    type,
    mode: mode & 0o7777,
    uid: input.u32(),
    gid: input.u32(),
    nlink: input.u32(),
    major: input.u32(),
    minor: input.u32(),
    size: input.i64(),
    allocated: input.i64() * 512,
    inode: input.key(16),
    mtimeNs: toNanoseconds(input.i64(), input.u32()),
    ctimeMs: input.i64() * 1000 + input.u32() / 1e6,
    linkTarget: input.name(),
    xattrs: NO_XATTRS,
  };
  if (type !== 'file') info.size = 0;
  const count = input.u32();
  if (count > 0) info.xattrs = new Map(Array.from({ length: count }, () => [input.name(), Buffer.from(input.bytes())]));
  return info;
}

/** Undefined if there is no such name. `.` is the directory itself. */
export function inspect({ root, path }: Place, name: string): FileInfo | undefined {
  if (root instanceof PathHandle) return inspectByPath({ root, path }, name);
  const record = callNative(() => addon.inspect(root.box, encodeName(path), encodeName(name)));
  return record.length > 0 ? readInfo(new WireReader(record)) : undefined;
}

export async function scan({ root, path }: Place): Promise<FileInfo[]> {
  if (root instanceof PathHandle) return scanByPath({ root, path });
  const input = new WireReader(await awaitNative(() => addon.scan(root.box, encodeName(path))));
  const found: FileInfo[] = [];
  for (const pacer = new Pacer(); !input.done; ) {
    found.push(readInfo(input));
    if (pacer.dueSometimes) await pacer.pause();
  }
  return found;
}

/** Where a file has data. */
export async function dataExtents({ root, path }: Place, name: string): Promise<Extent[]> {
  if (root instanceof PathHandle) return extentsByPath({ root, path }, name);
  const input = new WireReader(await awaitNative(() => addon.extents(root.box, encodeName(path), encodeName(name))));
  const extents: Extent[] = [];
  while (!input.done) extents.push({ offset: input.i64(), length: input.i64() });
  return extents;
}

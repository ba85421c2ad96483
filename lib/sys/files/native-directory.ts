// A directory that the addon holds open. Paths are resolved from its descriptor, so they stay inside even while another
// process changes the tree.
import { link, stat, symlink } from 'node:fs/promises';
import { fsPath } from '../../common/expect.js';
import { Pacer } from '../../common/pacer.js';
import { decodeName, encodeName } from '../../common/text.js';
import { addon, awaitNative, type Box, callNative } from '../addon.js';
import type { FsPath } from '../portable/host.js';
import { inodeKey, WireReader, WireWriter } from '../wire.js';
import type { Directory, NewName, Place, PlannedRead, ResolvedFile } from './directory.js';
import { type Extent, type FileInfo, NO_XATTRS, toNanoseconds, typeOfMode } from './file-metadata.js';
import { Handle, O_DIRECTORY, O_PATH } from './handle.js';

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

export class NativeDirectory implements Directory {
  /** It takes over the handle. */
  constructor(readonly handle: Handle) {}

  get path(): string {
    return this.handle.path;
  }

  get location(): string {
    return this.handle.procPath;
  }

  resolve(unsafePath: string, flags: number, mode = 0): ResolvedFile {
    const file = this.#open(unsafePath, flags, mode);
    return {
      location: file.procPath,
      stat: () => stat(file.procPath),
      readlink: () => decodeName(callNative(() => addon.readlink(file.box), unsafePath)),
      matches: ({ inode }) => inode === inodeKey(file.fd),
      [Symbol.dispose]: () => file[Symbol.dispose](),
    };
  }

  subdirectory(unsafePath: string): Directory {
    return new NativeDirectory(this.#open(unsafePath, O_PATH | O_DIRECTORY, 0));
  }

  symlink(target: string, { location }: NewName): Promise<void> {
    return symlink(fsPath(target), location);
  }

  link(existing: FsPath, { location }: NewName): Promise<void> {
    return link(existing, location);
  }

  inspect(path: string, name: string): FileInfo | undefined {
    const record = callNative(() => addon.inspect(this.handle.box, encodeName(path), encodeName(name)));
    return record.length > 0 ? readInfo(new WireReader(record)) : undefined;
  }

  async scan(path: string): Promise<FileInfo[]> {
    const input = new WireReader(await awaitNative(() => addon.scan(this.handle.box, encodeName(path))));
    const found: FileInfo[] = [];
    for (const pacer = new Pacer(); !input.done; ) {
      found.push(readInfo(input));
      if (pacer.dueSometimes) await pacer.pause();
    }
    return found;
  }

  async dataExtents(path: string, name: string): Promise<Extent[]> {
    const reply = await awaitNative(() => addon.extents(this.handle.box, encodeName(path), encodeName(name)));
    const extents: Extent[] = [];
    for (const input = new WireReader(reply); !input.done; ) extents.push({ offset: input.i64(), length: input.i64() });
    return extents;
  }

  [Symbol.dispose](): void {
    this.handle[Symbol.dispose]();
  }

  #open(unsafePath: string, flags: number, mode: number): Handle {
    const box = callNative(() => addon.openInRoot(this.handle.box, encodeName(unsafePath), flags, mode));
    return new Handle(box, unsafePath);
  }
}

/** For the addon's jobs that span several roots. A process has only one executor, so every root is native. */
export const boxOf = ({ root }: Place): Box<'file'> => (root as NativeDirectory).handle.box;

/** Reads parts of many files into one buffer, as one job. */
export async function readPieces(pieces: readonly PlannedRead[], output: Buffer): Promise<void> {
  const roots: Box<'file'>[] = [];
  const plan = new WireWriter(2 ** 12);
  for (const { place, name, offset, length, at } of pieces) {
    const box = boxOf(place);
    if (!roots.includes(box)) roots.push(box);
    plan.u32(roots.indexOf(box));
    plan.name(place.path);
    plan.name(name);
    plan.i64(offset);
    plan.u32(at);
    plan.u32(length);
  }
  await awaitNative(() => addon.gather(roots, plan.written, output));
}

// The files of an image directory. Only a blob, whose name is its digest, may lie outside it.
import { type FileHandle, open, statfs } from 'node:fs/promises';
import { algorithmOf, type Digest, Digester, isDigest } from '../../common/digest.js';
import { ifExists, systemCode, throwIfAborted } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import { type Chunks, readRange } from '../../common/source.js';
import { O_PATH } from '../../sys/files/handle.js';
import { Root } from '../../sys/files/root.js';
import type { ImageArchive, Member } from './image-archive.js';

/** Opens a regular file. Returns undefined for a FIFO, a device or a file in proc or sysfs: opening one can have effects. */
async function openStored(path: string): Promise<FileHandle | undefined> {
  await using pinned = await open(path, O_PATH);
  const same = `/proc/self/fd/${pinned.fd}`;
  const stats = await pinned.stat();
  if (!stats.isFile()) return undefined;
  // proc, sysfs and their kin have no blocks, and neither have their files.
  return stats.blocks === 0 && (await statfs(same)).blocks === 0 ? undefined : await open(same);
}

const identityOf = (file: FileHandle): Promise<string> =>
  file.stat({ bigint: true }).then(({ dev, ino }) => `${dev}:${ino}`);

/** Treats a symlink loop as a missing file. Resolved inside the root, a link to `../NAME` can point to itself. */
const ifResolvable = <T>(step: Promise<T>): Promise<T | undefined> =>
  ifExists(step).catch((error) => (systemCode(error) === 'ELOOP' ? undefined : Promise.reject(error)));

export async function openDirectory(
  path: string,
  limits: Limits,
  signal: AbortSignal | undefined,
): Promise<ImageArchive> {
  const root = await Root.open(path);
  const files = new Set<FileHandle>();
  const outside = new Map<string, Promise<Member | undefined>>();

  async function* read(opening: () => Promise<FileHandle | undefined>, size: number): Chunks {
    const file = await opening();
    if (!file) return;
    files.add(file);
    yield* readRange(file, 0, size);
    await file.close();
    files.delete(file);
  }

  /**
   * The link may lead to any file of the host. So the file is hashed before a byte of it is parsed, and every failure
   * looks the same: nothing tells its content, size or digest, or whether it exists.
   */
  async function findOutside(name: string, digest: Digest, wanted: number | undefined): Promise<Member | undefined> {
    const opening = () => openStored(`${root.directory.location}/${name}`).catch(() => undefined);
    await using file = await opening();
    if (!file) return undefined;
    const [{ size }, identity] = [await file.stat(), await identityOf(file)];
    if (wanted === undefined ? size > limits.bytes : size !== wanted) return undefined;
    const digester = new Digester(algorithmOf(digest));
    for await (const chunk of readRange(file, 0, size)) {
      throwIfAborted(signal);
      digester.update(chunk);
    }
    if (digester.digest !== digest) return undefined;
    // If the link has been turned to another file, the blob reads as empty and fails its digest.
    const reopening = async (): Promise<FileHandle | undefined> => {
      const again = await opening();
      if (again && (await identityOf(again)) === identity) return again;
      await again?.close();
      return undefined;
    };
    return { size, chunks: () => read(reopening, size) };
  }

  return {
    names: [],
    async find(name, size) {
      const stats = await ifResolvable(root.stat(name));
      if (stats?.isFile()) return { size: stats.size, chunks: () => read(() => root.open(name), stats.size) };
      const digest = /^(?:\.\/)?blobs\/(\w+)\/(\w+)$/.exec(name)?.slice(1).join(':');
      if (!isDigest(digest)) return undefined;
      const key = `${digest} ${size}`;
      if (!outside.has(key)) outside.set(key, findOutside(name, digest, size));
      return outside.get(key);
    },
    isLink: async (name) => (await ifResolvable(root.lstat(name)))?.isSymbolicLink() ?? false,
    async [Symbol.asyncDispose]() {
      root.close();
      await Promise.all([...files].map((file) => file.close()));
    },
  };
}

// Opens an image archive. A tar is indexed first, so that its files can be read in place, in any order.

import { type FileHandle, open, stat } from 'node:fs/promises';
import { posix } from 'node:path';
import { cleanPath } from '../../archive/path.js';
import { plainChunks } from '../../archive/streams.js';
import { throwIfAborted } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import type { TaskOptions } from '../../common/progress.js';
import { toAnonymousFile } from '../../common/sink.js';
import { CHUNK_SIZE, type Chunks, type Input, readRange } from '../../common/source.js';
import type { Extent } from '../../sys/files/file-metadata.js';
import { resolveLinks } from '../../sys/files/secure-join.js';
import { detectCompression } from '../../tar/compression/compression.js';
import { inEntry, storedSize } from '../../tar/entry.js';
import { BLOCK, corrupt } from '../../tar/header.js';
import { TarParser } from '../../tar/parser.js';
import type { ImageArchive } from './image-archive.js';
import { openDirectory } from './open-directory.js';

type Stored = { start: number; size: number; extents: readonly Extent[] | undefined };
type Indexed = Stored | { linkTarget: string };

/** bsdtar stores a layer that has holes as a sparse member, even without being asked to. */
async function* readMember(file: FileHandle, { start, size, extents = [{ offset: 0, length: size }] }: Stored): Chunks {
  let [stored, done] = [start, 0];
  for (const { offset, length } of [...extents, { offset: size, length: 0 }]) {
    for (; done < offset; done += CHUNK_SIZE) yield Buffer.alloc(Math.min(CHUNK_SIZE, offset - done));
    if (length > 0) yield* readRange(file, stored, length);
    [stored, done] = [stored + length, offset + length];
  }
}

const INDEX_READ_BYTES = 2 ** 16;

/** Reads the headers alone, seeking past the bodies. */
async function indexTar(file: FileHandle, limits: Limits, signal?: AbortSignal): Promise<Map<string, Indexed>> {
  const { size: total } = await file.stat();
  const members = new Map<string, Indexed>();
  const parser = new TarParser(limits);
  const buffer = Buffer.allocUnsafeSlow(INDEX_READ_BYTES);
  let nameBytes = 0;
  for (let event = parser.next(); event !== 'done'; event = parser.next()) {
    if (event === 'hungry') {
      throwIfAborted(signal);
      const { bytesRead } = await file.read(buffer, 0, buffer.length, parser.position);
      if (bytesRead > 0) parser.feed(buffer.subarray(0, bytesRead));
      else parser.finish();
    }
    if (event !== 'entry') continue;
    const { entry, position } = parser;
    const [name, size] = [cleanPath(entry.path), storedSize(entry)];
    nameBytes += 256 + name.length + entry.linkTarget.length + 32 * (entry.extents?.length ?? 0);
    checkLimit(limits, 'metadataBytes', nameBytes, 'the memory taken by names');
    if (position + size > total) {
      throw inEntry(corrupt('the archive is cut short inside its content'), name);
    }
    if (entry.type === 'file') parser.skipBody(size);
    const linked = entry.type === 'hardlink' ? members.get(cleanPath(entry.linkTarget)) : undefined;
    if (entry.type === 'symlink') members.set(name, { linkTarget: entry.linkTarget });
    else if (entry.type === 'file') members.set(name, { start: position, size: entry.size, extents: entry.extents });
    else if (linked) members.set(name, linked);
    else members.delete(name);
  }
  return members;
}

/** Whether a path is a regular file that is not compressed. */
export async function isPlainFile(path: string): Promise<boolean> {
  if (!(await stat(fsPath(path))).isFile()) return false;
  await using file = await open(fsPath(path));
  return detectCompression((await file.read(Buffer.alloc(BLOCK), 0, BLOCK, 0)).buffer) === 'none';
}

/** `scratch` is a free path on a filesystem with room for the archive. */
export async function openArchive(
  input: Input,
  scratch: string,
  limits: Limits,
  options: TaskOptions,
): Promise<ImageArchive> {
  const { path } = input;
  if (path !== undefined && (await stat(fsPath(path))).isDirectory())
    return openDirectory(path, limits, options.signal);
  // A pipe or a compressed archive cannot be read out of order.
  const file =
    path !== undefined && (await isPlainFile(path))
      ? await open(fsPath(path))
      : await toAnonymousFile(scratch, plainChunks(input, limits, options), limits);
  return openTar(file, limits, options.signal);
}

/** The result owns `file`, and closes it. */
export async function openTar(
  file: FileHandle,
  limits: Limits,
  signal: AbortSignal | undefined,
): Promise<ImageArchive> {
  try {
    const members = await indexTar(file, limits, signal);
    const targetOf = (path: string) => {
      // Symlinks can add tens of thousands of names, and the work on a path grows with the square of its depth.
      checkLimit(limits, 'pathLength', path.length, 'the length of the path that a symlink leads to');
      return (members.get(path) as { linkTarget?: string } | undefined)?.linkTarget;
    };
    return {
      names: [...members.keys()],
      async find(name) {
        checkLimit(limits, 'pathLength', name.length, 'the length of a name in the manifest');
        const member = members.get(await resolveLinks(posix.normalize(name), targetOf));
        if (!member || 'linkTarget' in member) return undefined;
        return {
          size: member.size,
          start: member.extents ? undefined : member.start,
          chunks: () => (member.extents ? readMember(file, member) : readRange(file, member.start, member.size)),
        };
      },
      [Symbol.asyncDispose]: () => file.close(),
    };
  } catch (error) {
    await file.close();
    throw error;
  }
}

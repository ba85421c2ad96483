// Writes an index, and finds out whether this machine can mount one.

import { createHash } from 'node:crypto';
import { open, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { OvermountError } from '../../common/errors.js';
import { DEFAULT_LIMITS } from '../../common/limits.js';
import { type Chunks, readRange } from '../../common/source.js';
import { openDirectory } from '../../sys/executor.js';
import { encodeEntry, makeEntry, padding, TRAILER } from '../../tar/encode.js';
import { type LowerView, type TaskContext, unpackLayer } from '../driver.js';
import { UUID } from './disk-format.js';
import { type ErofsFiles, openErofs } from './mount.js';
import { ErofsWriter } from './writer.js';

/** `chunks` are the bytes of `files.tar` from `start` on. That path must not end in a symlink. */
export async function writeIndex(
  files: ErofsFiles,
  start: number,
  chunks: Chunks,
  lower: LowerView,
  task: TaskContext,
) {
  using root = openDirectory(dirname(files.tar));
  const tar = { place: { root, path: '' }, name: basename(files.tar) };
  const writer = new ErofsWriter({ ...task, tar, start, index: files.index, lower });
  await unpackLayer(chunks, writer, task);
}

/** A hash of the blocks that are not zeros, with their offsets. An index may be mostly holes, which a copy may fill. */
export async function fingerprintIndex(path: string): Promise<string> {
  const PAGE = 4096;
  const [hash, zeros] = [createHash('sha256'), Buffer.alloc(PAGE)];
  using root = openDirectory(dirname(path));
  await using file = await open(path);
  let done = 0;
  for (const { offset, length } of await root.dataExtents('', basename(path))) {
    done = Math.max(done, offset - (offset % PAGE));
    for await (const chunk of readRange(file, done, Math.max(0, Math.ceil((offset + length - done) / PAGE) * PAGE))) {
      for (let at = 0; at < chunk.length; at += PAGE, done += PAGE) {
        const page = chunk.subarray(at, at + PAGE);
        if (!page.equals(zeros)) hash.update(`${done}:`).update(page);
      }
    }
  }
  return hash.update(`${(await file.stat()).size}`).digest('hex');
}

/** Whether two indexes show the same tree. */
export async function isSameIndex(first: string, second: string): Promise<boolean> {
  await using one = await open(first);
  await using other = await open(second);
  if ((await one.stat()).size !== (await other.stat()).size) return false;
  let position = 0;
  for await (const chunk of readRange(one, 0)) {
    const { buffer } = await other.read(Buffer.alloc(chunk.length), { position });
    if (position === 0) chunk.copy(buffer, UUID.start, UUID.start, UUID.end);
    if (!chunk.equals(buffer)) return false;
    position += chunk.length;
  }
  return true;
}

/** Says why EROFS cannot be used, and what can. */
export function erofsUnavailable(error: unknown): unknown {
  if (!(error instanceof OvermountError) || !(error.code === 'MOUNT_FAILED' || error.path?.startsWith('/dev/loop')))
    return error;
  const reasons: Record<string, string> = {
    ENODEV: 'this kernel has no EROFS',
    ENOSYS: 'the mount API (fsopen) is missing or filtered',
    EINVAL: 'this kernel cannot read 512-byte blocks, which takes Linux 6.4',
  };
  const reason =
    error.code === 'MOUNT_FAILED'
      ? (reasons[error.systemCode ?? ''] ?? error.message)
      : `it needs a loop device here, and ${error.message}`;
  const { errno, systemCode, kernelMessage } = error;
  return new OvermountError('UNSUPPORTED', `EROFS cannot be used: ${reason}; the overlay driver does without it`, {
    errno,
    systemCode,
    kernelMessage,
    cause: error,
  });
}

/** Indexes a tar of one file in an empty directory, and reads the file through a mount. */
export async function probeErofs(directory: string): Promise<void> {
  const files = { tar: join(directory, 'tar'), index: join(directory, 'index') };
  const tar = Buffer.concat([
    encodeEntry(makeEntry({ path: 'f', type: 'file', size: 2 })),
    Buffer.from('ok'),
    padding(2),
    TRAILER,
  ]);
  await writeFile(files.tar, tar);
  await writeIndex(files, 0, Readable.from([tar]), async () => undefined, { limits: DEFAULT_LIMITS });
  using root = await openErofs(files).catch((error) => Promise.reject(erofsUnavailable(error)));
  await using file = await open(`${root.location}/f`);
  if ((await file.readFile('latin1')) !== 'ok') {
    throw new OvermountError(
      'UNSUPPORTED',
      'EROFS cannot be used: this kernel misreads an index; the overlay driver does without it',
    );
  }
}

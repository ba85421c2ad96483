// Another program's unwritten data on a test's disk, and what reaches that disk.
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { run } from './system.js';

export const MiB = 2 ** 20;
export const SCRATCH = 16 * MiB;

/** Runs `body` beside a file that nobody has synced, and gives the bytes that reached the disk meanwhile. */
export async function bytesFlushedBy(disk, body) {
  const device = basename(run('findmnt', ['-no', 'SOURCE', disk.path]).trim());
  const written = () => readFileSync(`/sys/block/${device}/stat`, 'latin1').trim().split(/\s+/)[6] * 512;
  const scratch = join(disk.path, 'scratch');
  // A file that is truncated and written again is flushed when it is closed.
  rmSync(scratch, { force: true });
  writeFileSync(scratch, Buffer.alloc(SCRATCH, 1));
  const before = written();
  await body();
  return written() - before;
}

/** Unmounts a disk, lets `change` at its image, and mounts it again. */
export function remount({ path }, change) {
  const image = join(dirname(path), 'image');
  run('umount', ['-R', path]);
  change(image);
  run('mount', ['-o', 'loop', image, path]);
}

/** A power cut for a filesystem that has no shutdown call: the disk goes back to a copy of itself. */
export function cutPowerByCopy(disk) {
  const copy = join(dirname(disk.path), 'copy');
  run('cp', ['--sparse=always', join(dirname(disk.path), 'image'), copy]);
  remount(disk, (image) => renameSync(copy, image));
}

// Files that are written under a temporary name and then renamed. The name says which process is writing, so that a
// later writer can remove what a killed one has left.
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { lstat, mkdir, readdir, rm, unlink } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { systemCode } from './errors.js';
import { fsPath } from './expect.js';

/** Earlier releases wrote only the random part. */
const TEMPORARY_NAME = /^\.overmount-[0-9a-f]{16}(?:-([0-9a-f]{8})-(\d+))?$/;
/** A writer on another host or in another container cannot be looked up, so its file must have been idle this long. */
const ABANDONED_AFTER_MS = 24 * 3600 * 1000;

/** Identifies the boot and the PID namespace in which our process IDs have a meaning. Hosts may share a name. */
function pidScope(): string {
  const hash = createHash('sha256').update(hostname());
  try {
    hash.update(readlinkSync('/proc/self/ns/pid')).update(readFileSync('/proc/sys/kernel/random/boot_id'));
  } catch {
    // Without /proc, the host's name has to do.
  }
  return hash.digest('hex').slice(0, 8);
}

function hasExited(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return systemCode(error) === 'ESRCH';
  }
}

/** Returns an unused name beside `path`, under which to prepare it. */
export function temporarySibling(path: string): string {
  return join(dirname(resolve(path)), `.overmount-${randomBytes(8).toString('hex')}-${pidScope()}-${process.pid}`);
}

export const isTemporaryName = (name: string): boolean => TEMPORARY_NAME.test(name);

async function isAbandoned(path: string, isLocked: boolean): Promise<boolean> {
  const [, scope, pid] = TEMPORARY_NAME.exec(basename(path)) ?? [];
  if (scope === pidScope() ? hasExited(Number(pid)) : isLocked) return true;
  return Date.now() - (await lstat(fsPath(path))).mtimeMs > ABANDONED_AFTER_MS;
}

/**
 * Removes the temporary files in a directory whose writers are gone. With `isLocked`, the caller holds the directory's
 * lock, so a writer that cannot be looked up is taken to be gone. A file that cannot be removed is skipped.
 */
export async function removeAbandoned(directory: string, { isLocked = false } = {}): Promise<void> {
  for (const name of (await readdir(fsPath(directory)).catch(() => [])).filter(isTemporaryName)) {
    const path = join(directory, name);
    if (await isAbandoned(path, isLocked).catch(() => false)) await unlink(fsPath(path)).catch(() => {});
  }
}

/** Makes a private directory in TMPDIR. First removes those of this user whose processes are gone. */
export async function temporaryDirectory(): Promise<string> {
  const parent = tmpdir();
  const reclaim = async (path: string): Promise<void> => {
    const stats = await lstat(path);
    // Another user could swap a folder for a symlink while it is being emptied.
    if (stats.isDirectory() && stats.uid === process.geteuid?.() && (await isAbandoned(path, false)))
      await rm(path, { recursive: true });
  };
  for (const name of (await readdir(parent).catch(() => [])).filter(isTemporaryName))
    await reclaim(join(parent, name)).catch(() => {});
  const path = temporarySibling(join(parent, 'directory'));
  await mkdir(path, { mode: 0o700 });
  return path;
}

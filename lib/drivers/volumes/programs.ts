// Runs the programs that manage pools.
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { type ProgramResult, runProgram } from '../../common/run-program.js';
import { Lock } from '../../sys/files/lock.js';

/** Debian's packages. Most distributions have the same names. */
const PACKAGES = {
  zfs: 'zfsutils-linux',
  dmsetup: 'dmsetup (or device-mapper)',
  lvm: 'lvm2',
  thin_check: 'thin-provisioning-tools',
  blkid: 'util-linux',
  blockdev: 'util-linux',
  wipefs: 'util-linux',
  unshare: 'util-linux',
  mount: 'mount',
  sh: 'dash',
  'mkfs.ext4': 'e2fsprogs',
  resize2fs: 'e2fsprogs',
  'mkfs.xfs': 'xfsprogs',
  xfs_growfs: 'xfsprogs',
};

export type Program = keyof typeof PACKAGES;

/** What the programs say when the kernel lacks their module, and what provides it. */
const MODULES: [RegExp, string][] = [
  [
    /modules (are not |cannot be auto-)loaded|\/dev\/zfs.* (required|missing)|Failed to (load|initialize) .*ZFS/i,
    'ZFS: install the package zfs-dkms, and run "modprobe zfs"',
  ],
  [
    /device-mapper driver missing|communicate with kernel device-mapper|target\(s\) not detected/i,
    'thin provisioning: run "modprobe dm-thin-pool". That module is in the kernel\'s own package, such as linux-image-amd64',
  ],
];

/** The most of a program's error message that ours repeats. */
const MAX_MESSAGE = 600;
/** Listings grow with the number of volumes. */
const MAX_OUTPUT = 2 ** 28;

export function findProgram(program: Program): string {
  const folders = (process.env.PATH ?? '/usr/sbin:/usr/bin:/sbin:/bin').split(':').filter((each) => each[0] === '/');
  const path = folders.map((folder) => join(folder, program)).find((each) => existsSync(each));
  if (path) return path;
  const problem = `the program ${program} is not in PATH; install the package ${PACKAGES[program]}`;
  throw new OvermountError('UNSUPPORTED', problem);
}

function outputOf({ status, stdout, stderr }: ProgramResult, what: string): string {
  if (status === 0) return `${stdout}`.trim();
  const [, lacking] = MODULES.find(([pattern]) => pattern.test(stderr)) ?? [];
  if (lacking) throw new OvermountError('UNSUPPORTED', `this kernel has no ${lacking}`);
  const said = stderr.trim().replace(/\s+/g, ' ').slice(0, MAX_MESSAGE) || `it ended with ${status}`;
  const isFull = /out of space|No space left/i.test(said);
  throw new OvermountError('SYSTEM', `cannot ${what}: ${said}`, isFull ? { systemCode: 'ENOSPC', errno: -28 } : {});
}

/**
 * Gives standard output. `what` goes on from "cannot". The program has a session of its own, so that a Ctrl-C does not
 * stop it halfway, and keeps `lock` until it ends.
 */
export async function runTool(what: string, program: Program, args: string[], lock?: Lock): Promise<string> {
  using _lock = lock;
  const start = (...descriptors: number[]): Promise<ProgramResult> =>
    runProgram(findProgram(program), args, {
      cwd: '/',
      env: { ...process.env, LC_ALL: 'C' },
      descriptors,
      maxOutput: MAX_OUTPUT,
      session: 'outlives-parent',
    });
  return outputOf(await (lock ? lock.passToChild(start) : start()), what);
}

/** For `catch`: turns a program's failure into `value`, if it complained in these words. */
export const ifSaid =
  <T>(words: RegExp, value: T) =>
  (error: unknown): T | Promise<never> =>
    error instanceof OvermountError && error.code === 'SYSTEM' && words.test(error.message)
      ? value
      : Promise.reject(error);

/** The repository's folder for what its pool needs. */
export const poolFolderOf = (root: string): string => join(root, 'volumes');

async function lockIn(root: string, name: string): Promise<Lock> {
  const path = join(poolFolderOf(root), name);
  if (!existsSync(path)) await mkdir(path, { recursive: true, mode: 0o700 });
  return Lock.acquire(path);
}

/** Held through the steps of one change to a repository's volumes. Its holder never waits for the store's lock. */
export const lockPool = (root: string): Promise<Lock> => lockIn(root, 'turn');

/** As `runTool`, after any program that a killed process has left running on this repository's volumes. */
export async function runInOrder(root: string, what: string, program: Program, args: string[]): Promise<string> {
  return runTool(what, program, args, await lockIn(root, 'program'));
}

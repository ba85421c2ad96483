// As overlay, but mounted by fuse-overlayfs or another program that takes its options, and with `.wh.` files as markers,
// which any filesystem can hold. The program is given short names of symlinks, never paths.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, symlink } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { OvermountError, systemCode } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';
import { MountFlags, mount, unmount } from '../../sys/mounts/mount-calls.js';
import { mountScratch } from '../../sys/mounts/scratch.js';
import { inUserNamespace } from '../../sys/process/process.js';
import type { Driver, DriverContext } from '../driver.js';
import { privateDirectory } from '../private-mounts.js';
import { contextOf, type OverlayMount } from '../stacking/overlay-mount.js';
import { unpackingDriver } from '../stacking/unpacking-driver.js';

/** Starts the mount program, and waits until it has mounted. Unlike `runProgram`, it gives the daemon no stdout to hold open. */
async function runDaemon(
  program: string,
  options: string[],
  { target, upper }: OverlayMount,
  cwd: string,
): Promise<void> {
  const start = (...inherited: number[]) =>
    spawn(program, ['-o', options.join(), target], { cwd, stdio: ['ignore', 'ignore', 'pipe', ...inherited] });
  // Its daemon keeps the lock, which is how `isServed` knows of it.
  const child = upper ? (await Lock.acquire(upper.work, { shared: true })).passToChild(start) : start();
  const [said, [status]] = await Promise.all([text(child.stderr as Readable), once(child, 'close')]).catch((cause) => {
    const reason = systemCode(cause) === 'ENOENT' ? 'it is not installed' : cause.message;
    throw new OvermountError('UNSUPPORTED', `cannot run the mount program ${quote(program)}: ${reason}`, { cause });
  });
  if (status === 0) return;
  const reason = said
    .trim()
    .split('\n')
    .filter((line) => !line.startsWith('unknown argument ignored'))
    .join('; ');
  const details = { source: program, target, path: target, kernelMessage: reason };
  throw new OvermountError('MOUNT_FAILED', `${quote(program)} cannot mount on ${quote(target)}: ${reason}`, details);
}

async function mountFuse(context: DriverContext, overlay: OverlayMount): Promise<void> {
  const { mountProgram = 'fuse-overlayfs' } = context.options.overlay ?? {};
  const { upper, label } = overlay;
  const lower = overlay.lower.length > 0 ? overlay.lower : [overlay.empty as string];
  await using staging = await context.stage();
  for (const [at, path] of lower.entries()) await symlink(path, join(staging.path, `${at}`));
  const options = [
    `lowerdir=${lower.map((_, at) => at).join(':')}`,
    ...(upper ? [`upperdir=layer/${basename(upper.path)}`, `workdir=layer/${basename(upper.work)}`] : ['ro']),
    ...(inUserNamespace() ? [] : ['dev']),
    ...(upper && overlay.volatile ? ['volatile'] : []),
    ...contextOf(label).map((context) => `context="${context}"`),
    ...(overlay.options?.words ?? []).filter((word) => upper || word !== 'rw'),
  ];
  // fuse-overlayfs resolves the upper directory's path and splits it at colons, so such a path is bound elsewhere.
  await using scratch = upper?.path.includes(':') ? await mountScratch() : undefined;
  const layer = scratch ? join(scratch.path, 'layer') : upper && dirname(upper.path);
  if (layer) await symlink(layer, join(staging.path, 'layer'));
  if (!upper || !layer || !scratch) return await runDaemon(mountProgram, options, overlay, staging.path);
  await mkdir(layer);
  await using _private = await privateDirectory(context, layer);
  await mount({ source: dirname(upper.path), target: layer, flags: MountFlags.BIND });
  // As a peer of the original, it would get a copy of a mount made in there, and take both away when it goes.
  await mount({ target: layer, flags: MountFlags.PRIVATE });
  await runDaemon(mountProgram, options, overlay, staging.path).finally(() => unmount(layer, { lazy: true }));
}

/** Whether a daemon still has this work directory. One that has just been unmounted is given a moment to end. */
async function isServed(work: string): Promise<boolean> {
  for (let attempt = 0; attempt < 20; attempt++) {
    using free = Lock.try(work);
    if (free) return false;
    await setTimeout(10);
  }
  return true;
}

export function createDriver(context: DriverContext): Driver {
  return unpackingDriver('fuse-overlayfs', context, 'files', {
    isFuse: true,
    mount: (overlay) => mountFuse(context, overlay),
    isBeingWritten: (directory) => isServed(join(directory, 'work')),
  });
}

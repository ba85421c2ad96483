// Runs one command in a mounted tree, and leaves nothing of its own there.

import { chmod, chown, mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../archive/extract/writers/tree-writer.js';
import { ifExists } from '../common/errors.js';
import { toHost } from '../drivers/ownership/mapping.js';
import { MountFlags, mount, unmount } from '../sys/mounts/mount-calls.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import { mountScratch } from '../sys/mounts/scratch.js';
import { MountPoints } from './mount-points.js';
import type { Exit, OnOutput } from './oci-runtime.js';
import { runBundle } from './oci-runtime.js';
import { HOSTNAME, runtimeSpec, type Sandbox } from './runtime-spec.js';

/** In the runtime's own /dev, so that it needs no mount point in the image. */
export const SCRIPT = '/dev/.overmount-script';

async function networkFiles(network: Sandbox['network']): Promise<Record<string, string | Buffer>> {
  const ofHost = async (path: string) => (network === 'host' && (await ifExists(readFile(path)))) || '';
  return {
    '/etc/resolv.conf': await ofHost('/etc/resolv.conf'),
    '/etc/hosts': `127.0.0.1\tlocalhost ${HOSTNAME}\n::1\tlocalhost\n${await ofHost('/etc/hosts')}`,
    '/etc/hostname': `${HOSTNAME}\n`,
  };
}

export interface SandboxCommand extends Omit<Sandbox, 'rootfs' | 'binds'> {
  /** The content of `SCRIPT`, for a command that runs that file. */
  script: string | undefined;
}

export interface SandboxOptions {
  /** The OCI runtime's path. */
  runtime: string;
  /** Gives an empty directory for the bundle. */
  stage(): Promise<Scratch>;
  onOutput: OnOutput | undefined;
  signal: AbortSignal | undefined;
}

export async function runInSandbox(
  tree: string,
  { script, ...command }: SandboxCommand,
  { runtime, stage, onOutput, signal }: SandboxOptions,
): Promise<Exit> {
  const { mapping } = command;
  const { uid, gid } = toHost(mapping)(IMPLIED_DIRECTORY, '');
  // A mapped root cannot enter the repository, so it is given a way in of its own.
  await using bundle = await (mapping ? mountScratch() : stage());
  await using points = new MountPoints(tree, { uid, gid });
  for (const name of ['proc', 'sys', 'dev']) await points.ensureDirectory(name);
  const binds = new Map<string, string>();
  for (const [path, content] of Object.entries({
    ...(await networkFiles(command.network)),
    ...(script && { [SCRIPT]: script }),
  })) {
    if (path !== SCRIPT && !(await points.ensure(path, true))) continue;
    const file = join(bundle.path, `file-${binds.size}`);
    await writeFile(file, content);
    await Promise.all([chmod(file, path === SCRIPT ? 0o755 : 0o644), chown(file, uid, gid)]);
    binds.set(path, file);
  }
  const rootfs = mapping ? join(bundle.path, 'rootfs') : tree;
  await writeFile(join(bundle.path, 'config.json'), JSON.stringify(runtimeSpec({ ...command, rootfs, binds })));
  if (!mapping) return await runBundle(runtime, bundle.path, onOutput, signal);
  await Promise.all([mkdir(rootfs), chown(bundle.path, 0, gid), chmod(bundle.path, 0o710)]);
  await mount({ source: tree, target: rootfs, flags: MountFlags.BIND });
  return await runBundle(runtime, bundle.path, onOutput, signal).finally(() => unmount(rootfs, { lazy: true }));
}

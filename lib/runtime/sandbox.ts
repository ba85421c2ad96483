// Runs one command in a mounted tree, and leaves nothing of its own there.

import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../archive/extract/writers/tree-writer.js';
import type { Owner } from '../archive/ownership/id-map.js';
import { ifExists } from '../common/errors.js';
import { toHost } from '../drivers/ownership/mapping.js';
import { readMountTable } from '../sys/mounts/mount-table.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import { type ContentMount, type ExtraMount, prepareBind, prepareContent, prepareTmpfs } from './extra-mounts.js';
import { MountPoints } from './mount-points.js';
import type { Exit, OnOutput } from './oci-runtime.js';
import { runBundle } from './oci-runtime.js';
import { RuntimeBundle } from './runtime-bundle.js';
import { HOSTNAME, runtimeSpec, type Sandbox } from './runtime-spec.js';

/** In the runtime's own /dev, so that it needs no mount point in the image. */
export const SCRIPT = '/dev/.overmount-script';

export interface SandboxCommand extends Omit<Sandbox, 'rootfs' | 'mounts'> {
  /** The content of `SCRIPT`, for a command that runs that file. */
  script: string | undefined;
  mounts?: readonly ExtraMount[] | undefined;
  /** More lines for /etc/hosts. The caller has checked them. */
  hosts?: readonly { name: string; address: string }[] | undefined;
}

export interface SandboxOptions {
  /** The OCI runtime's path. */
  runtime: string;
  /** Gives an empty directory, for where there is no temporary folder. */
  stage(): Promise<Scratch>;
  onOutput: OnOutput | undefined;
  signal: AbortSignal | undefined;
}

async function networkFiles({ network, hosts = [] }: SandboxCommand): Promise<ContentMount[]> {
  const ofHost = async (path: string) => (network === 'host' && (await ifExists(readFile(path)))) || '';
  const added = hosts.map(({ name, address }) => `${address}\t${name}\n`).join('');
  return Object.entries({
    '/etc/resolv.conf': await ofHost('/etc/resolv.conf'),
    '/etc/hosts': `127.0.0.1\tlocalhost ${HOSTNAME}\n::1\tlocalhost\n${added}${await ofHost('/etc/hosts')}`,
    '/etc/hostname': `${HOSTNAME}\n`,
  }).map(([target, content]) => ({ type: 'content', target, content, mode: 0o644, readOnly: false }));
}

export async function runInSandbox(
  tree: string,
  command: SandboxCommand,
  { runtime, stage, onOutput, signal }: SandboxOptions,
): Promise<Exit> {
  const { mapping, script } = command;
  const onHost = (owner: Owner): Owner => toHost(mapping)({ ...IMPLIED_DIRECTORY, ...owner }, '');
  const { uid, gid } = onHost({ uid: 0, gid: 0 });
  const asked = [...(command.mounts ?? [])];
  if (script) asked.push({ type: 'content', target: SCRIPT, content: script, mode: 0o755 });
  const usual = await networkFiles(command);
  const sizes = [...asked, ...usual].map((each) => (each.type === 'content' ? Buffer.byteLength(each.content) : 0));
  const bytes = sizes.reduce((sum, size) => sum + size);
  await using bundle = await RuntimeBundle.make(bytes, gid, stage);
  const table = asked.some((each) => 'source' in each) ? await readMountTable() : [];
  const prepared = [];
  for (const [at, each] of [...asked, ...usual].entries()) {
    if (each.type === 'tmpfs') prepared.push(prepareTmpfs(each));
    else if (each.type === 'content')
      prepared.push(await prepareContent(each, join(bundle.path, `file-${at}`), onHost));
    else prepared.push(await prepareBind(each, table));
  }
  await using points = new MountPoints(tree, { uid, gid });
  const mounts = await points.provide(prepared.slice(0, asked.length), prepared.slice(asked.length));
  const rootfs = mapping ? await bundle.expose(tree) : tree;
  await writeFile(join(bundle.path, 'config.json'), JSON.stringify(runtimeSpec({ ...command, rootfs, mounts })));
  return await runBundle(runtime, bundle.path, onOutput, signal);
}

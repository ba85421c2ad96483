// All the mounts of one command: those that were asked for, and the files through which it knows its network.

import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import type { Owner } from '../../archive/ownership/id-map.js';
import { ifExists } from '../../common/errors.js';
import { toHost } from '../../drivers/index.js';
import { readMountTable } from '../../sys/mounts/mount-table.js';
import { HOSTNAME, type Sandbox } from '../spec.js';
import {
  type ContentMount,
  type ExtraMount,
  type PreparedMount,
  prepareBind,
  prepareContent,
  prepareTmpfs,
} from './extra-mounts.js';
import type { MountRequest } from './placement.js';

/** In the runtime's own /dev, so that it needs no mount point in the image. */
export const SCRIPT = '/dev/.overmount-script';

export interface MountSetOptions extends Pick<Sandbox, 'network' | 'mapping'> {
  /** The content to put at `SCRIPT`, if the command runs that file. */
  script?: string | undefined;
  mounts?: readonly ExtraMount[] | undefined;
  /** More lines for /etc/hosts. The caller has checked them. */
  hosts?: readonly { name: string; address: string }[] | undefined;
  /** With false, the image's own /etc/hostname is not covered. */
  coversHostname?: boolean;
  readOnly?: boolean | undefined;
}

async function networkFiles(options: MountSetOptions): Promise<ContentMount[]> {
  const { network, hosts = [], coversHostname = true, readOnly = false } = options;
  const ofHost = async (path: string) => (network === 'host' && (await ifExists(readFile(path)))) || '';
  const added = hosts.map(({ name, address }) => `${address}\t${name}\n`).join('');
  return Object.entries({
    '/etc/resolv.conf': await ofHost('/etc/resolv.conf'),
    '/etc/hosts': `127.0.0.1\tlocalhost ${HOSTNAME}\n::1\tlocalhost\n${added}${await ofHost('/etc/hosts')}`,
    ...(coversHostname && { '/etc/hostname': `${HOSTNAME}\n` }),
  }).map(([target, content]) => ({ type: 'content', target, content, mode: 0o644, readOnly }));
}

export interface MountSet {
  /** The host's IDs of the container's root user. */
  owner: Owner;
  /** The total size of the files that `prepare` writes. */
  bytes: number;
  /** Writes the files to be mounted into `directory`, and returns the mounts. */
  prepare(directory: string): Promise<Omit<MountRequest, 'cwd'>>;
}

export async function mountSetOf(options: MountSetOptions): Promise<MountSet> {
  const { mapping, mounts = [], script } = options;
  const usual = await networkFiles(options);
  const all = [...usual, ...mounts];
  if (script) all.push({ type: 'content', target: SCRIPT, content: script, mode: 0o755 });
  const onHost = (owner: Owner): Owner => {
    const { uid, gid } = toHost(mapping)({ ...IMPLIED_DIRECTORY, ...owner }, '');
    return { uid, gid };
  };
  return {
    owner: onHost({ uid: 0, gid: 0 }),
    bytes: all.reduce((sum, mount) => sum + (mount.type === 'content' ? Buffer.byteLength(mount.content) : 0), 0),
    async prepare(directory) {
      const table = all.some((mount) => 'source' in mount) ? await readMountTable() : [];
      const prepared: PreparedMount[] = [];
      for (const [at, mount] of all.entries()) {
        if (mount.type === 'tmpfs') prepared.push(await prepareTmpfs(mount, directory));
        else if (mount.type !== 'content') prepared.push(await prepareBind(mount, table));
        else prepared.push(prepareContent(mount, join(directory, `file-${at}`), onHost));
      }
      return { optional: prepared.splice(0, usual.length), required: prepared };
    },
  };
}

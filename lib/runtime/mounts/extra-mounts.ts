// What a command is given besides its root filesystem, and how each is put to the runtime.

import { chmodSync, chownSync, writeFileSync } from 'node:fs';
import { chmod, mkdir, realpath, stat } from 'node:fs/promises';
import { posix } from 'node:path';
import type { Owner } from '../../archive/ownership/id-map.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { MountEntry } from '../../sys/mounts/mount-table.js';

/**
 * A directory, file or socket of the host to show in a container. Its files keep the owners that they have on the host.
 */
export interface BindMount {
  /** May be left out. */
  type?: 'bind' | undefined;
  /** The path on the host. It must exist. */
  source: string;
  /** An absolute path in the container. */
  target: string;
  /** Keep the command from changing it. Default: false. */
  readOnly?: boolean | undefined;
}

/** An empty directory in memory, which is discarded when the command ends. */
export interface TmpfsMount {
  /** Tells this from a bind mount. */
  type: 'tmpfs';
  /** An absolute path in the container. */
  target: string;
  /** The most bytes that it may hold. Default: half of the machine's memory. */
  size?: number | undefined;
  /** The directory's permission bits. Default: 0o1777. */
  mode?: number | undefined;
}

/** A file that is kept in memory only, such as a secret. */
export interface ContentMount {
  type: 'content';
  /** An absolute path in the container. */
  target: string;
  content: string | Uint8Array;
  /** As the container knows them. Default 0. */
  uid?: number | undefined;
  gid?: number | undefined;
  /** Default 0o400. */
  mode?: number | undefined;
  /** Default true. What is written goes when the command ends. */
  readOnly?: boolean | undefined;
}

/** Something that a command sees on top of its root filesystem. */
export type ExtraMount = BindMount | TmpfsMount | ContentMount;

/** An entry of `mounts` in a runtime's config.json. */
export interface RuntimeSpecMount {
  /** The path in the container. */
  destination: string;
  /** The filesystem's type, or `bind`. */
  type: string;
  /** The path on the host, or the filesystem's name. */
  source: string;
  /** Options as in mount(8). */
  options: string[];
}

export interface PreparedMount extends RuntimeSpecMount {
  isFile: boolean;
  /** A directory to bind at the destination first. */
  beneath?: string;
}

function destinationOf({ target }: ExtraMount): string {
  const destination = posix.resolve('/', target);
  if (destination !== '/') return destination;
  throw new OvermountError('UNSAFE_PATH', `cannot mount on ${quote(target)}, which is the container's root`);
}

/** runc 1.1 gives a tmpfs the mode of the directory that it covers, whatever is asked. So it is given one to cover. */
export async function prepareTmpfs(mount: TmpfsMount, directory: string): Promise<PreparedMount> {
  const { size, mode = 0o1777 } = mount;
  const beneath = posix.join(directory, `mode-${mode.toString(8)}`);
  await mkdir(beneath, { recursive: true });
  await chmod(beneath, mode);
  const options = ['nosuid', 'nodev', `mode=${mode.toString(8)}`, ...(size ? [`size=${size}`] : [])];
  return { destination: destinationOf(mount), type: 'tmpfs', source: 'tmpfs', options, isFile: false, beneath };
}

export async function prepareBind(mount: BindMount, table: readonly MountEntry[]): Promise<PreparedMount> {
  const source = await realpath(mount.source).catch((error) => {
    throw inContext(error, `the source of the mount on ${quote(mount.target)}`);
  });
  const contains = (outer: string, inner: string): boolean => `${inner}/`.startsWith(posix.join(outer, '/'));
  // A user namespace may not drop a flag that the host has set, and a runtime drops those that it is not given.
  const inherited = table.findLast(({ target }) => contains(target, source))?.flags ?? [];
  const options = ['rbind', 'rprivate', 'nosuid', 'nodev', ...inherited.filter((flag) => flag === 'noexec')];
  if (mount.readOnly || inherited.includes('ro')) options.push('ro');
  // "ro" stops at the first mount. "rro" does not, but needs Linux 5.12, so it is asked for only where it matters.
  if (mount.readOnly && table.some(({ target }) => target !== source && contains(source, target))) options.push('rro');
  const isFile = !(await stat(source)).isDirectory();
  return { destination: destinationOf(mount), type: 'bind', source, options, isFile };
}

/** Writes the file at `source`, which is in memory, so that waiting for a thread would take longer than the work. */
export function prepareContent(mount: ContentMount, source: string, onHost: (owner: Owner) => Owner): PreparedMount {
  const { uid, gid } = onHost({ uid: mount.uid ?? 0, gid: mount.gid ?? 0 });
  writeFileSync(source, mount.content, { mode: 0o600 });
  chownSync(source, uid, gid);
  chmodSync(source, mount.mode ?? 0o400);
  const options = ['bind', ...(mount.readOnly === false ? [] : ['nosuid', 'nodev', 'ro'])];
  return { destination: destinationOf(mount), type: 'bind', source, options, isFile: true };
}

// A volume is one whole tree with a filesystem of its own: a ZFS dataset, or a thin device. A pool makes and destroys them.
import { randomBytes } from 'node:crypto';
import { OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { hasCapability, inUserNamespace } from '../../sys/process/process.js';
import { isDatasetName, isDeviceName } from './options.js';

/** What format.json remembers of a repository's pool. */
export interface PoolRecord {
  /** Part of the name of each of the repository's volumes, since a pool may serve others too. */
  owner: string;
  /** The parent dataset, or the thin pool's name in device-mapper. */
  name: string;
  /** What thin devices are formatted with. */
  filesystem?: 'ext4' | 'xfs' | undefined;
  /** Where the repository was last opened. */
  root: string;
}

export function isPoolRecord(value: unknown, driver: string): value is PoolRecord {
  if (!isObject(value) || typeof value.name !== 'string' || typeof value.root !== 'string') return false;
  const isThin = isDeviceName(value.name) && (value.filesystem === 'ext4' || value.filesystem === 'xfs');
  return /^[0-9a-f]{12}$/.test(`${value.owner}`) && (driver === 'zfs' ? isDatasetName(value.name) : isThin);
}

/** How to mount one volume. */
export interface Mountable {
  source: string;
  type: string;
  /** Options that the filesystem needs, beside the user's. */
  words: string[];
}

/** A volume is known by an ID from `newVolumeId`. A size is in bytes, and 0 asks for the pool's usual one. */
export interface Pool {
  /** The volumes of this repository, half-made ones too. */
  list(): Promise<string[]>;
  has(id: string): Promise<boolean>;
  /** If empty volumes are slow to create, returns the name of a template to clone instead. */
  templateFor?(size: number): string | undefined;
  create(id: string, size: number): Promise<void>;
  /** Without a size, the clone is only kept to be cloned later. Returns false, creating nothing, if it cannot have that size. */
  clone(id: string, origin: string, size: number | undefined): Promise<boolean>;
  /** Destroys a volume, unless it is already gone. Returns false if it is in use. */
  destroy(id: string): Promise<boolean>;
  /** The bytes that it takes. */
  usage(id: string): Promise<number>;
  /** What the mount table shows as its source. */
  sourceOf(id: string): string;
  /** Activates a volume, and calls `mount`. With `read`, the caller accepts a read-only mount. */
  attach<T>(id: string, access: Access, mount: (what: Mountable, readOnly: boolean) => Promise<T>): Promise<T>;
  /** What to do about a tree that does not fit in its volume. */
  readonly adviceOnSize: string;
  /** Throws if the pool is full. The errors of a filesystem on a full pool do not say so. */
  refuseIfFull?(): Promise<void>;
}

/** All mounts of a filesystem must agree on being read-only, so `read` mounts an open layer's volume writable. */
export type Access = 'sealed' | 'read' | 'write';

export const VOLUME_ID = /^[0-9a-f]{24}$/;
export const newVolumeId = (): string => randomBytes(12).toString('hex');
export const newOwner = (): string => randomBytes(6).toString('hex');

/** Only random digits follow our prefix, so nothing that a user or an image has named is ever in an argument. */
export const volumeName = ({ owner }: PoolRecord, id: string): string => `overmount-${owner}-${id}`;

/** As `major:minor`, which is how sysfs and the mount table show it. */
export const deviceNumberOf = (dev: bigint): string =>
  `${(dev >> 8n) & 0xfffn}:${(dev & 0xffn) | ((dev >> 12n) & 0xfff00n)}`;

export function requireHostRoot(driver: string): void {
  if (hasCapability('SYS_ADMIN') && !inUserNamespace()) return;
  const problem = `the ${driver} driver needs the host's CAP_SYS_ADMIN: run as root, outside a user namespace`;
  throw new OvermountError('PRIVILEGE_REQUIRED', `${problem}, or use a repository with --driver overlay or vfs`);
}

export function lostVolume(source: string): OvermountError {
  return new OvermountError('DAMAGED', `the volume ${quote(source)} is gone; run check`, { source });
}

/** Throws if an option names another pool or filesystem than the repository was made with. */
export function refuseChange(what: string, had: string | undefined, wanted: string | undefined): void {
  if (wanted === undefined || wanted === had) return;
  const problem = `this repository was made with the ${what} ${quote(`${had}`)}, which cannot change to ${quote(wanted)}`;
  throw new OvermountError('INVALID_REPOSITORY', `${problem}; choose another directory`);
}

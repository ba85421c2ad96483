import type { Difference } from '../archive/diff/differ.js';
import type { Restrictions } from '../archive/extract/applier.js';
import type { Node } from '../archive/view/view.js';
import type { Markers } from '../archive/whiteout.js';
import type { Digest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import type { Limits } from '../common/limits.js';
import type { Chunks } from '../common/source.js';
import type { Handle } from '../sys/files/handle.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import type { DriverOptions, Quota } from './options.js';
import type { Mapping } from './ownership/mapping.js';

/** A layer's own files, where an overlay can use them as they lie. */
export interface LowerDir {
  /** Their root, or for `erofs` the directory that has the tar and its index. */
  path: string;
  format: Markers | 'erofs';
  /** Owners and modes are in an xattr. */
  masked?: boolean | undefined;
}

/** A sealed layer that belongs to an additional store. */
export interface Foreign {
  store: string;
  /** Not verified. */
  tar(): Chunks;
  lowerDir: LowerDir | undefined;
}

/** A layer as a driver sees it: a directory to keep its files in, over another such layer. */
export interface LayerFiles {
  /** Of a foreign layer, it holds only what we derive from it. */
  directory: string;
  sealed: boolean;
  parent: LayerFiles | undefined;
  /** Of a sealed layer's tar. */
  digest?: Digest | undefined;
  /** How an open layer's owners are kept on disk. A sealed one's are always those of its tar. */
  mapping?: Mapping | undefined;
  /** The key of the lazy pull that has still to verify it. Its tar may not be there yet. */
  provisional?: string | undefined;
  /** With one, all beneath it are foreign too. */
  foreign?: Foreign | undefined;
}

export interface TaskContext {
  limits: Limits;
  /** The content so far of all the layers that are being added together. */
  total?: { bytes: number };
  /** What is written will be synced, so it may as well go straight to the disk. */
  durable?: boolean;
  /** Called before content is copied into an EROFS index, from the layer's own tar or from a layer below. It may throw. */
  beforeCopy?: (fromBelow: boolean) => void;
  signal?: AbortSignal | undefined;
}

/** What a driver knows of its repository. */
export interface DriverContext {
  root: string;
  durable: boolean;
  /** It was made in a user namespace, or by a user who is not root. */
  rootless: boolean;
  /** What the process that made it could not put on the disk. */
  lacks: readonly string[];
  /** The IDs that it could give to files, unless all. */
  ids: Mapping | undefined;
  mapping: Mapping | undefined;
  options: DriverOptions;
  /** A directory on the repository's filesystem. If the process dies, gc removes it, with any mounts in it. */
  stage(signal?: AbortSignal): Promise<Scratch>;
  /** The block device that stands for a provisional layer's tar. Undefined if the tar itself is there. */
  openTarDevice?(layer: LayerFiles, signal?: AbortSignal): Promise<Handle | undefined>;
  /** Runs `body` while no object is published or removed. */
  locked<T>(body: () => Promise<T>): Promise<T>;
}

export interface MountRequest {
  /** The owners to show. For an open layer, it is the layer's own. */
  mapping: Mapping | undefined;
  volatile: boolean;
  /** An SELinux context. */
  label: string | undefined;
  /** What the mount table is to show as its source, where that can be chosen. */
  source?: string;
  signal: AbortSignal | undefined;
}

/** The layers below a new one, merged. They may still be in the making, so it is called as late as possible. */
export type LowerView = () => Promise<Node | undefined>;

/** Gives the trees of layers, each merged with all beneath it. Trees from one viewer share what their layers do. */
export interface Viewer extends Disposable {
  view(layer: LayerFiles): Promise<Node>;
}

/** Something derived from a sound layer that has gone wrong, and is made again if it is removed. */
export interface BadCopy {
  path: string;
  problem: string;
}

/** For a driver that keeps trees outside the repository's directory, in datasets or on devices. */
export interface OutsideVolumes {
  /** Destroys those that no directory of the repository has a claim on, and gives their number. */
  sweep(): Promise<number>;
  /** For a repository that is being deleted. */
  destroyAll(): Promise<void>;
  /** Whether an open layer's is gone. */
  isLost(directory: string): Promise<boolean>;
  /** The bytes of those that belong to the directory of an object or a snapshot. */
  usage(directory: string): Promise<number>;
  /** What the mount table shows as the source of a layer's mount, which `MountRequest.source` cannot choose. */
  sourceOf(directory: string): Promise<string | undefined>;
}

/** For a driver that can mount a layer before its tar has arrived. */
export interface LazyLayers {
  /** Like `seal`, for a tar of `size` bytes whose headers are known. `headers` has zeros in place of the files' content. */
  sealHeaders(directory: string, size: number, headers: Chunks, lower: LowerView, task: TaskContext): Promise<void>;
  /** Whether the layer shows what `seal` would have made of `tar`, which is the content of the file at `tarPath`. */
  matches(directory: string, tarPath: string, tar: Chunks, lower: LowerView, task: TaskContext): Promise<boolean>;
}

/** How layers are kept. The store does the rest: records, names, locks, digests and durability. */
export interface Driver {
  readonly name: string;
  /** What this process can put into an open layer. Undefined for everything. */
  readonly restrictions?: Restrictions | undefined;
  /** These throw, with the reason and the way out, if the driver cannot work for this process, or where the repository is. */
  checkPrivilege(): void;
  checkFilesystem(): Promise<void>;
  /** The same for the kernel, asked once, when a repository is made. It may use an empty directory. */
  probe?(directory: string): Promise<void>;
  /** Fills an empty directory from an uncompressed tar, reading all of it. */
  seal(directory: string, tar: Chunks, lower: LowerView, task: TaskContext): Promise<void>;
  /**
   * Makes an empty directory an open layer. `quota` goes on top of the driver's own. The layer has no changes, or those of
   * `origin`: the directory of a snapshot, or of an open layer with the same parent and mapping.
   */
  create(layer: LayerFiles, quota: Quota, task: TaskContext, origin?: string): Promise<void>;
  /** Fills an empty directory with an open layer's changes, in no more space than they take. */
  snapshot(layer: LayerFiles, directory: string, task: TaskContext): Promise<void>;
  /**
   * Gives a `seal` that takes over the files of an open layer, which is unmounted for good, and so writes none. Its tar
   * must be that of `changes`, with `mtimeNs` as every time if that is given. Undefined if the files will not do.
   */
  adopt?(open: LayerFiles, changes: readonly Difference[], mtimeNs?: bigint): Promise<Driver['seal'] | undefined>;
  /** A layer's own files, or its tar. */
  content(layer: Pick<LayerFiles, 'directory' | 'sealed'>): { path: string; packed: boolean };
  /** The exact tar that one of our layers was made from, or undefined if its changes have to be worked out. */
  read(layer: LayerFiles): Chunks | undefined;
  viewer(task: TaskContext): Viewer;
  /** Reads a sealed layer's `tar` to its end, and fails with `DAMAGED` if the layer would show anything else. */
  verify(layer: LayerFiles, tar: Chunks, signal?: AbortSignal): Promise<BadCopy | undefined>;
  /** A sealed layer read-only, an open one writable. It may put a symlink in place of the empty `target`. */
  mount(layer: LayerFiles, target: string, request: MountRequest): Promise<void>;
  /** Whether a mount that we cannot see still writes to an open layer. Undefined if the kernel will not tell. */
  isBeingWritten?(directory: string): Promise<boolean | undefined>;
  /** After an unmount: lets go of what was mounted for these layers, or for any, and is no longer needed. */
  release?(ids?: () => Promise<readonly string[] | undefined>): Promise<void>;
  /** A quick start on deleting a layer's directory. The store deletes whatever is left. */
  discard?(directory: string): Promise<void>;
  readonly volumes?: OutsideVolumes;
  readonly lazy?: LazyLayers;
  /** The path of the block device that holds an open layer's whole tree. */
  device?(layer: LayerFiles): Promise<string>;
  /** At a shutdown: lets go of the devices that nothing has open. */
  deactivate?(): Promise<void>;
}

export function cannotMount(): OvermountError {
  const advice = 'use a repository with another driver, or export the image and extract that';
  return new OvermountError('MOUNT_CANNOT_PROCEED', `a virtual repository holds tars and cannot mount; ${advice}`);
}

/** Top first. */
export function chainOf<T extends { parent: T | undefined }>(top: T | undefined): T[] {
  const chain: T[] = [];
  for (let layer = top; layer; layer = layer.parent) chain.push(layer);
  return chain;
}

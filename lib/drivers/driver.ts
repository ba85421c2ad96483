import type { Difference } from '../archive/diff/differ.js';
import { Applier, type Restrictions, type Rules } from '../archive/extract/applier.js';
import { LAYER_POLICY } from '../archive/extract/policy.js';
import { unpack } from '../archive/extract/unpack.js';
import type { TreeWriter } from '../archive/extract/writers/tree-writer.js';
import type { Node } from '../archive/view/view.js';
import type { Markers } from '../archive/whiteout.js';
import type { Digest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import type { Limits } from '../common/limits.js';
import type { ByteSource, Chunks } from '../common/source.js';
import type { Handle } from '../sys/files/handle.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import type { DriverOptions, Quota } from './options.js';
import type { Mapping } from './ownership/mapping.js';

/** A layer's own files, in a form that an overlay can use directly. */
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
  /** The caller must verify it. */
  tar(): Chunks;
  lowerDir: LowerDir | undefined;
}

/** A layer as a driver sees it: a directory to keep its files in, over another such layer. */
export interface LayerFiles {
  /** For a foreign layer, this holds only what we derive from the layer. */
  directory: string;
  sealed: boolean;
  parent: LayerFiles | undefined;
  /** The digest of a sealed layer's tar. */
  digest?: Digest | undefined;
  /** How an open layer's owners are kept on disk. A sealed layer always has the owners in its tar. */
  mapping?: Mapping | undefined;
  /** The key of the lazy pull that has still to verify it. Its tar may not be there yet. */
  provisional?: string | undefined;
  /** If a layer is foreign, so are all its parents. */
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
  /** The repository was made in a user namespace, or by a user who is not root. */
  rootless: boolean;
  /** What the process that made it could not put on the disk. */
  lacks: readonly string[];
  /** The IDs that the same process could give to files. Undefined for all. */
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

/** The layers below a new one, merged. They may still be being written, so call this as late as possible. */
export type LowerView = () => Promise<Node | undefined>;

/** Gives the trees of layers, each merged with all beneath it. Trees from one viewer share what their layers do. */
export interface Viewer extends Disposable {
  view(layer: LayerFiles): Promise<Node>;
}

/** A damaged copy of an intact layer. If it is removed, it is made again when needed. */
export interface BadCopy {
  path: string;
  problem: string;
}

/** For a driver that can mount layers, and so can have containers. */
export interface Mounter {
  /** Mounts a sealed layer read-only, or an open one writable. It may put a symlink in place of the empty `target`. */
  mount(layer: LayerFiles, target: string, request: MountRequest): Promise<void>;
  /** After an unmount, removes the helper mounts that are no longer needed: those of the given layers, or of all. */
  release(ids?: () => Promise<readonly string[] | undefined>): Promise<void>;
  /** Whether a mount that we cannot see still writes to an open layer. Undefined if the kernel cannot tell. */
  isBeingWritten(directory: string): Promise<boolean | undefined>;
  /** Fills an empty directory with an open layer's changes, in no more space than they take. */
  snapshot(layer: LayerFiles, directory: string, task: TaskContext): Promise<void>;
}

/** For a driver whose mounts are overlays. */
export interface Overlays {
  /** The form of its sealed layers. */
  readonly format: LowerDir['format'];
  /** Whether a FUSE program serves the mounts, instead of the kernel's overlayfs. */
  readonly isFuse: boolean;
  /** Tries a mount in an empty directory, and throws if it does not work. Called once, when a repository is made. */
  probe(directory: string): Promise<void>;
  /**
   * Returns a `seal` that moves an open layer's upper directory into place, and so writes no files. The open layer must
   * never be mounted again. The tar must be that of `changes`, with `mtimeNs` as every time if that is given. Returns
   * undefined if the directory would not match that tar.
   */
  sealUpper(open: LayerFiles, changes: readonly Difference[], mtimeNs?: bigint): Promise<Driver['seal'] | undefined>;
}

/** For a driver that can mount a layer before its tar has arrived. */
export interface LazyLayers {
  /** Like `seal`, for a tar of `size` bytes whose headers are known. `headers` has zeros in place of the files' content. */
  sealHeaders(directory: string, size: number, headers: Chunks, lower: LowerView, task: TaskContext): Promise<void>;
  /** Whether the layer shows what `seal` would have made of `tar`, which is the content of the file at `tarPath`. */
  matches(directory: string, tarPath: string, tar: Chunks, lower: LowerView, task: TaskContext): Promise<boolean>;
}

/** For a driver that keeps trees outside the repository's directory, in datasets or on devices. */
export interface PoolVolumes {
  /** Destroys the volumes that have no claim, and returns their number. */
  sweep(): Promise<number>;
  /** Destroys every volume, before the repository is deleted. */
  destroyAll(): Promise<void>;
  /** Whether an open layer's volume is gone. */
  isLost(directory: string): Promise<boolean>;
  /** The bytes used by the volumes of an object or a snapshot. */
  usage(directory: string): Promise<number>;
  /** What the mount table shows as the source of a layer's mount, which `MountRequest.source` cannot choose. */
  sourceOf(directory: string): Promise<string | undefined>;
}

/** For a driver that keeps each tree on a block device. */
export interface BlockDevices {
  /** Activates the device that holds an open layer's whole tree, and returns its path. */
  pathOf(layer: LayerFiles): Promise<string>;
  /** Deactivates the devices that nothing has open. */
  deactivateIdle(): Promise<void>;
}

/** How layers are kept. The store does the rest: records, names, locks, digests and durability. */
export interface Driver {
  /** For display only. To find out what a driver can do, look at its abilities below. */
  readonly name: string;
  /** What this process must leave out of an open layer. Undefined if nothing. */
  readonly restrictions: Restrictions | undefined;
  /** Throws, with the reason and the remedy, if this process lacks a privilege that the driver needs. */
  checkPrivilege(): void;
  /** Throws likewise if the repository's filesystem does not suit the driver. */
  checkFilesystem(): Promise<void>;
  /** Fills an empty directory from an uncompressed tar, reading all of it. */
  seal(directory: string, tar: ByteSource, lower: LowerView, task: TaskContext): Promise<void>;
  /**
   * Makes an empty directory an open layer. `quota` overrides the driver's default. The layer has no changes, or those of
   * `origin`: the directory of a snapshot, or of an open layer with the same parent and mapping.
   */
  create(layer: LayerFiles, quota: Quota, task: TaskContext, origin?: string): Promise<void>;
  /** Frees a layer's volumes or subvolumes, if it has any. The store then deletes whatever is left of the directory. */
  discard(directory: string): Promise<void>;
  /** Where a layer's own files are, or its tar. */
  content(layer: Pick<LayerFiles, 'directory' | 'sealed'>): { path: string; packed: boolean };
  /** The exact tar that one of our layers was made from, or undefined if its changes have to be worked out. */
  read(layer: LayerFiles): Chunks | undefined;
  viewer(task: TaskContext): Viewer;
  /** Reads a sealed layer's `tar` to its end, and fails with `DAMAGED` if the layer would show anything else. */
  verify(layer: LayerFiles, tar: Chunks, signal?: AbortSignal): Promise<BadCopy | undefined>;

  // The abilities that only some drivers have.
  readonly mounter?: Mounter;
  readonly overlays?: Overlays;
  readonly lazy?: LazyLayers;
  readonly volumes?: PoolVolumes;
  readonly devices?: BlockDevices;
}

export type MountingDriver = Driver & { readonly mounter: Mounter };

export function requireMounter({ mounter }: Driver): Mounter {
  if (mounter) return mounter;
  const advice = 'use a repository with another driver, or export the image and extract that';
  throw new OvermountError('MOUNT_CANNOT_PROCEED', `a virtual repository holds tars and cannot mount; ${advice}`);
}

/** Unpacks a layer's tar, under the rules that hold for every layer of a repository. */
export function unpackLayer(tar: Chunks, writer: TreeWriter, task: TaskContext & Pick<Rules, 'restrictions'>) {
  return unpack(tar, writer, new Applier(writer, { ...task, policy: LAYER_POLICY }), task);
}

/** Lists a layer and all beneath it, top first. */
export function chainOf<T extends { parent: T | undefined }>(top: T | undefined): T[] {
  const chain: T[] = [];
  for (let layer = top; layer; layer = layer.parent) chain.push(layer);
  return chain;
}

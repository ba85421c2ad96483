import type { Node } from '../archive/view.js';
import { OvermountError } from '../errors.js';
import type { Limits } from '../limits.js';
import type { Chunks } from '../source.js';

/** A layer as a driver sees it: a directory to keep its files in, over another such layer. */
export interface LayerFiles {
  directory: string;
  sealed: boolean;
  parent: LayerFiles | undefined;
}

export interface Work {
  limits: Limits;
  /** The content so far of all the layers that are being added together. */
  total?: { bytes: number };
  /** What is written will be synced, so it may as well go straight to the disk. */
  durable?: boolean;
  signal?: AbortSignal | undefined;
}

/** The layers below a new one, merged. They may still be in the making, so it is called as late as possible. */
export type Beneath = () => Promise<Node | undefined>;

/** Gives the trees of layers, each merged with all beneath it. Trees from one viewer share what their layers do. */
export interface Viewer extends Disposable {
  view(layer: LayerFiles): Promise<Node>;
}

/** How layers are kept. The store does the rest: records, names, locks, digests and durability. */
export interface Driver {
  readonly name: string;
  /** These throw, with the reason and the way out, if the driver cannot work for this process, or where the repository is. */
  checkPrivilege(): void;
  checkFilesystem(): Promise<void>;
  /** The same for the kernel, asked once, when a repository is made. It may use an empty directory. */
  probe?(directory: string): Promise<void>;
  /** Fills an empty directory from an uncompressed tar, reading all of it. */
  seal(directory: string, tar: Chunks, beneath: Beneath, work: Work): Promise<void>;
  /** Makes an empty directory a layer with no changes. */
  create(directory: string, parent: LayerFiles | undefined, work: Work): Promise<void>;
  /** The layer's own files, or its tar. */
  contentPath(layer: Pick<LayerFiles, 'directory' | 'sealed'>): string;
  /** The exact tar that the layer was made from, or undefined if its changes have to be worked out. */
  read(layer: LayerFiles): Chunks | undefined;
  viewer(work: Work): Viewer;
  /** Reads a sealed layer's `tar` to its end, and fails with `DAMAGED` if the layer would show anything else. */
  verify(layer: LayerFiles, tar: Chunks, signal?: AbortSignal): Promise<void>;
  /** A sealed layer read-only, an open one writable. */
  mount(layer: LayerFiles, target: string): Promise<void>;
  /** After an unmount: lets go of what was mounted for these layers, or for any, and is no longer needed. */
  release?(ids?: readonly string[]): Promise<void>;
}

export function cannotMount(): OvermountError {
  const advice = 'use a repository with the overlay driver, or export the image and extract that';
  return new OvermountError('MOUNT_CANNOT_PROCEED', `a virtual repository holds tars and cannot mount; ${advice}`);
}

/** Top first. */
export function chainOf<T extends { parent: T | undefined }>(top: T | undefined): T[] {
  const chain: T[] = [];
  for (let layer = top; layer; layer = layer.parent) chain.push(layer);
  return chain;
}

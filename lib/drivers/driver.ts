import type { Node } from '../archive/view.js';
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
  signal?: AbortSignal | undefined;
}

/** Gives the trees of layers, each merged with all beneath it. Trees from one viewer share what their layers do. */
export interface Viewer extends Disposable {
  view(layer: LayerFiles): Promise<Node>;
}

/** How layers are kept. The store does the rest: records, names, locks, digests and durability. */
export interface Driver {
  readonly name: string;
  /** These throw, with the reason and the way out, if the driver cannot work for this process, or in this directory. */
  checkPrivilege(): void;
  checkFilesystem(directory: string): Promise<void>;
  /** Fills an empty directory from an uncompressed tar, reading all of it. `parent` may still be in the making. */
  seal(directory: string, tar: Chunks, parent: Promise<LayerFiles | undefined>, work: Work): Promise<void>;
  /** Makes an empty directory a layer with no changes. */
  create(directory: string, parent: LayerFiles | undefined, work: Work): Promise<void>;
  /** The layer's own files, or its tar. */
  contentPath(directory: string): string;
  /** The exact tar that the layer was made from, or undefined if its changes have to be worked out. */
  read(layer: LayerFiles): Chunks | undefined;
  viewer(work: Work): Viewer;
  /** Reads a sealed layer's `tar` to its end, and fails with `DAMAGED` if the layer would show anything else. */
  verify(layer: LayerFiles, tar: Chunks, signal?: AbortSignal): Promise<void>;
  /** A sealed layer read-only, an open one writable. `scratch` is an empty directory that stays so. */
  mount(layer: LayerFiles, target: string, scratch: string): Promise<void>;
}

/** Top first. */
export function chainOf<T extends { parent: T | undefined }>(top: T | undefined): T[] {
  const chain: T[] = [];
  for (let layer = top; layer; layer = layer.parent) chain.push(layer);
  return chain;
}

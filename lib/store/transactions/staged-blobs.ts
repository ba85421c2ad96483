// With `keepBlobs`, a transaction copies each compressed blob to staging while reading it, and later moves it to its layer.
import { open } from 'node:fs/promises';
import type { Digest } from '../../common/digest.js';
import { FileWriter } from '../../common/file-writer.js';
import { isKept, placeKept } from '../records/kept-blobs.js';
import type { Store } from '../store.js';
import { type LayerSource, verifyLayer } from './seal.js';

type Rest = Parameters<typeof verifyLayer> extends [unknown, ...infer Others] ? Others : never;

export class StagedBlobs {
  readonly #store: Store;
  readonly #scratchPath: () => string;
  readonly #copies = new Map<LayerSource, string>();
  readonly #assigned = new Map<string, { id: string; digest: Digest; path: string }>();

  constructor(store: Store, scratchPath: () => string) {
    this.#store = store;
    this.#scratchPath = scratchPath;
  }

  /** Returns the blob's digest if it should be kept: a manifest names it, and it is compressed. A plain tar can be rebuilt. */
  #wanted({ blob, diffId }: LayerSource): Digest | undefined {
    return this.#store.keepBlobs && blob?.digest !== diffId ? blob?.digest : undefined;
  }

  async lacks(id: string, source: LayerSource): Promise<boolean> {
    const digest = this.#wanted(source);
    return !!digest && !this.#assigned.has(`${id} ${digest}`) && !(await isKept(this.#store, id, digest));
  }

  /** `verifyLayer`, which also copies the blob if it is wanted. */
  async verify(source: LayerSource, ...rest: Rest): ReturnType<typeof verifyLayer> {
    if (!this.#wanted(source)) return verifyLayer(source, ...rest);
    const path = this.#scratchPath();
    await using file = await open(path, 'wx', this.#store.modes.file);
    await using writer = new FileWriter(file);
    const opening = () => source.open().then((opened) => ({ ...opened, chunks: writer.tee(opened.chunks) }));
    const blobs = await verifyLayer({ ...source, open: opening }, ...rest);
    if (this.#store.durable) await file.sync();
    this.#copies.set(source, path);
    return blobs;
  }

  /** Records the ID of the layer that a verified source produced. */
  assign(id: string, source: LayerSource): void {
    const [digest, path] = [this.#wanted(source), this.#copies.get(source)];
    if (digest && path) this.#assigned.set(`${id} ${digest}`, { id, digest, path });
  }

  /** Moves the copies into their layers' directories, which may still be in staging. Call it with the lock held. */
  async place(directoryOf: (id: string) => Promise<string | undefined>): Promise<void> {
    for (const { id, digest, path } of this.#assigned.values()) {
      const directory = await directoryOf(id);
      if (directory) await placeKept(this.#store, directory, digest, path);
    }
  }
}

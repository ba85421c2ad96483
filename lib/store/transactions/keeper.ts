// A transaction's part in `keepBlobs`: it copies compressed blobs as they pass, and hands them to their layers.
import { open } from 'node:fs/promises';
import type { Digest } from '../../common/digest.js';
import { FileWriter, writeAt } from '../../common/file-writer.js';
import type { Chunks } from '../../common/source.js';
import { isKept, placeKept } from '../records/kept-blobs.js';
import type { Store } from '../store.js';
import { type LayerSource, verifyLayer } from './seal.js';

type Rest = Parameters<typeof verifyLayer> extends [unknown, ...infer Others] ? Others : never;

async function* copiedTo(writer: FileWriter, chunks: Chunks): Chunks {
  for await (const chunk of chunks) {
    await writer.write(chunk);
    yield chunk;
  }
}

export class Keeper {
  readonly #store: Store;
  readonly #scratchPath: () => string;
  readonly #copies = new Map<LayerSource, string>();
  readonly #assigned = new Map<string, { id: string; digest: Digest; path: string }>();

  constructor(store: Store, scratchPath: () => string) {
    this.#store = store;
    this.#scratchPath = scratchPath;
  }

  /** Only what a manifest names is worth keeping, and a plain tar can be made again. */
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
    await using writer = new FileWriter({
      allocate: Buffer.allocUnsafeSlow,
      write: (bytes, at) => writeAt(file, bytes, at),
    });
    const opening = () => source.open().then((opened) => ({ ...opened, chunks: copiedTo(writer, opened.chunks) }));
    const blobs = await verifyLayer({ ...source, open: opening }, ...rest);
    await writer.finish();
    if (this.#store.durable) await file.sync();
    this.#copies.set(source, path);
    return blobs;
  }

  /** Says which layer a verified source has turned out to be. */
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

// Adds layers, images and containers to the store, all or none.
import { mkdir, rename, stat, writeFile } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { algorithmOf, type Digest, hexOf } from '../digest.js';
import type { Work } from '../drivers/driver.js';
import { abortError, ifExists, inContext, OvermountError, throwIfAborted } from '../errors.js';
import type { Limits } from '../limits.js';
import { chainId } from '../oci/config.js';
import type { TaskOptions } from '../progress.js';
import { syncFilesystem } from '../sys/handle.js';
import { Lease } from './lease.js';
import { addNames, checkAvailable, formatHistory, normalizeName } from './names.js';
import {
  addUser,
  dependenciesOf,
  findRecord,
  getRecord,
  type Key,
  type LayerRecord,
  type Located,
  locatedAt,
  type Records,
  recordPath,
  removeUser,
} from './records.js';
import { type LayerSource, sealLayer } from './seal.js';
import type { Kind, Staging, Store } from './store.js';

export interface WriteOptions extends TaskOptions {
  /** On top of the repository's own. */
  limits?: Partial<Limits>;
}

interface Staged extends Key {
  directory: string;
  record: Records[Kind];
  names: string[];
  /** Small files, by relative path, that the object gains even if it is in the store already. */
  files: Map<string, Uint8Array>;
  /** Whether finding the same object in the store is an error. */
  exclusive: boolean;
}

/** Beyond a few, layers only compete for the disk, and each holds its buffers. */
const MAX_SIDE_BY_SIDE = 4;

/** An open parent has no chain ID, so its own ID stands in. */
export function sealedId(parent: Pick<LayerRecord, 'id'> | undefined, diffId: Digest): string {
  return hexOf(chainId(parent && `sha256:${parent.id}`, diffId));
}

export function layerExists(id: string): OvermountError {
  return new OvermountError('LAYER_EXISTS', `layer ${id} already exists`, { layer: id });
}

export class Transaction implements AsyncDisposable {
  readonly #store: Store;
  readonly #staging: Staging;
  readonly #abort = new AbortController();
  readonly #work: Work & Pick<TaskOptions, 'onProgress'>;
  readonly #outer: AbortSignal | undefined;
  readonly #leases: Lease[] = [];
  /** In the order of publishing: each after what it depends on. */
  readonly #staged = new Map<string, Staged>();
  readonly #layers = new Map<string, Located>();
  #count = 0;
  /** Whether whole trees were written, which are synced with their filesystem instead of file by file. */
  #bulk = false;

  private constructor(store: Store, staging: Staging, work: Work, options: WriteOptions) {
    this.#store = store;
    this.#staging = staging;
    this.#outer = options.signal;
    this.#work = { limits: work.limits, signal: this.#abort.signal, onProgress: options.onProgress };
    this.#outer?.addEventListener('abort', this.#onAbort);
    if (this.#outer?.aborted) this.#onAbort();
  }

  static async begin(store: Store, options: WriteOptions = {}): Promise<Transaction> {
    throwIfAborted(options.signal);
    const work = store.work(options);
    return new Transaction(store, await store.stage(), work, options);
  }

  readonly #onAbort = (): void => this.#abort.abort(this.#outer?.reason);

  /** A path in staging that nothing has yet. */
  scratchPath(): string {
    return join(this.#staging.path, String(this.#count++));
  }

  /** A layer of the store, kept there until the transaction ends. */
  async lease(id: string): Promise<Located> {
    const lease = await Lease.take(this.#store, id);
    this.#leases.push(lease);
    return lease.layer;
  }

  /** Stages sealed layers, bottom first, skipping those that the store has. Gives the top one. */
  async addLayers(sources: readonly LayerSource[], base?: Located, exclusive = false): Promise<Located | undefined> {
    const [known, bottom] = await this.#reuse(sources, base);
    const width = Math.max(2, Math.min(availableParallelism(), MAX_SIDE_BY_SIDE));
    const running: Promise<Located>[] = [];
    let failure: unknown;
    let top = Promise.resolve(bottom);
    for (const source of sources.slice(known)) {
      await running.at(-width)?.catch(() => {});
      if (failure !== undefined) break;
      const sealing = this.#seal(source, top, exclusive);
      sealing.catch((error) => {
        failure ??= inContext(error, `layer ${source.label}`, { layer: source.label });
        this.#abort.abort();
      });
      running.push(sealing);
      top = sealing;
    }
    await Promise.allSettled(running);
    if (this.#outer?.aborted) throw abortError(this.#outer);
    if (failure !== undefined) throw failure;
    return top;
  }

  async addOpenLayer(id: string, parent: Located | undefined, container?: string): Promise<Located> {
    this.#store.directory('layer', id); // Refuses an ID that is no safe name.
    const directory = await this.#newDirectory();
    await this.#store.driver.create(directory, parent, this.#work);
    const record = { id, parent: parent?.record.id, container, created: new Date().toISOString() };
    this.#add({ kind: 'layer', id, directory, record, exclusive: true });
    return locatedAt(directory, record, parent);
  }

  /** Stages an image or a container. Staging the same one again adds to its names and files. */
  async addObject<K extends Kind>(
    kind: K,
    record: Records[K],
    names: readonly string[],
    files: Record<string, Uint8Array> = {},
  ): Promise<void> {
    const { id } = record;
    const staged =
      this.#staged.get(`${kind}-${id}`) ??
      this.#add({ kind, id, directory: await this.#newDirectory(), record, exclusive: false });
    staged.names.push(...names.map((name) => normalizeName(kind, name)));
    for (const [path, bytes] of Object.entries(files)) staged.files.set(path, bytes);
  }

  /** `first` runs under the same lock, before anything is published. */
  async commit(first?: () => Promise<void>): Promise<void> {
    throwIfAborted(this.#outer);
    for (const staged of this.#staged.values()) await this.#complete(staged);
    if (this.#bulk && this.#store.durable) await syncFilesystem(this.#staging.path);
    throwIfAborted(this.#outer);
    await this.#store.locked(async () => {
      await first?.();
      await this.#publish();
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#outer?.removeEventListener('abort', this.#onAbort);
    for (const lease of this.#leases) lease[Symbol.dispose]();
    await this.#staging[Symbol.asyncDispose]();
  }

  async #newDirectory(): Promise<string> {
    const directory = this.scratchPath();
    await mkdir(directory, 0o700);
    return directory;
  }

  #add(object: Omit<Staged, 'names' | 'files'>): Staged {
    const staged = { ...object, names: [], files: new Map() };
    this.#staged.set(`${object.kind}-${object.id}`, staged);
    return staged;
  }

  /** How many of the bottom layers need not be read, and the top one of those. */
  #reuse(sources: readonly LayerSource[], base: Located | undefined): Promise<[number, Located | undefined]> {
    return this.#store.locked(async () => {
      let top = base?.record;
      let count = 0;
      for (const { diffId } of sources) {
        if (!diffId || algorithmOf(diffId) !== 'sha256') break;
        const id = sealedId(top, diffId);
        const record = this.#layers.get(id)?.record ?? (await findRecord(this.#store, 'layer', id));
        if (!record) break;
        if (record.tar?.digest !== diffId) throw layerExists(id);
        [top, count] = [record, count + 1];
      }
      const staged = top && this.#layers.get(top.id);
      if (count === 0 || !top || staged) return [count, staged ?? base];
      const lease = await Lease.underLock(this.#store, top.id);
      this.#leases.push(lease);
      return [count, lease.layer];
    });
  }

  async #seal(source: LayerSource, below: Promise<Located | undefined>, exclusive: boolean): Promise<Located> {
    this.#bulk = true;
    const directory = await this.#newDirectory();
    const content = await sealLayer(this.#store.driver, directory, source, below, this.#work);
    const parent = await below;
    const id = sealedId(parent?.record, content.tar.digest);
    const twin = this.#layers.get(id);
    if (twin) return twin;
    const record = { id, parent: parent?.record.id, ...content, created: new Date().toISOString() };
    this.#add({ kind: 'layer', id, directory, record, exclusive });
    const layer = locatedAt(directory, record, parent);
    this.#layers.set(id, layer);
    return layer;
  }

  /** Writes what a staged object's directory still lacks. */
  async #complete({ kind, directory, record, names, files }: Staged): Promise<void> {
    const all = new Map<string, Uint8Array | string>([...files].map(([path, bytes]) => [join(directory, path), bytes]));
    all.set(recordPath(directory, kind), `${JSON.stringify(record)}\n`);
    if (names.length > 0) all.set(join(directory, 'names.json'), formatHistory(names));
    for (const [path, bytes] of all) {
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await (this.#bulk ? writeFile(path, bytes, { mode: 0o600 }) : this.#store.createFile(path, bytes));
    }
    if (this.#bulk) return;
    const content = kind === 'layer' ? [this.#store.driver.contentPath(directory)] : [];
    for (const path of new Set([...content, ...[...all.keys()].map(dirname)])) await this.#store.sync(path);
  }

  async #publish(): Promise<void> {
    const store = this.#store;
    const undo: (() => Promise<void>)[] = [];
    try {
      for (const staged of this.#staged.values()) {
        await checkAvailable(store, staged, staged.names);
        if (!(await this.#merge(staged))) await this.#move(staged, undo);
      }
      for (const staged of this.#staged.values()) await addNames(store, staged, staged.names);
    } catch (error) {
      for (const step of undo.reverse()) await step().catch(() => {});
      throw error;
    }
  }

  /** False if the store does not have the object yet. */
  async #merge({ kind, id, record, files, exclusive }: Staged): Promise<boolean> {
    const existing = await findRecord(this.#store, kind, id);
    if (!existing) return false;
    const [theirs, ours] = [existing, record].map((each) => (each as LayerRecord).tar?.digest);
    if (exclusive || theirs !== ours) throw layerExists(id);
    for (const [relative, bytes] of files) {
      const path = join(this.#store.directory(kind, id), relative);
      if (await ifExists(stat(path))) continue;
      await this.#store.makeDirectory(dirname(path));
      await this.#store.replaceFile(path, bytes);
    }
    return true;
  }

  async #move(staged: Staged, undo: (() => Promise<void>)[]): Promise<void> {
    const store = this.#store;
    for (const used of dependenciesOf(staged.kind, staged.record)) {
      await getRecord(store, used.kind, used.id);
      undo.push(() => removeUser(store, used, staged));
      await addUser(store, store.directory(used.kind, used.id), staged);
    }
    const final = store.directory(staged.kind, staged.id);
    await rename(staged.directory, final);
    undo.push(() => rename(final, staged.directory));
    await store.sync(dirname(final));
  }
}

// Adds layers, images and containers to the store, all or none.

import { chmod, mkdir, readdir, writeFile } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { algorithmOf, hexOf } from '../../common/digest.js';
import { abortError, inContext, offAbort, onAbort, throwIfAborted } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import type { ReadOptions, TaskOptions } from '../../common/progress.js';
import { drain } from '../../common/source.js';
import { chainOf, type LowerView, type TaskContext, type Viewer } from '../../drivers/index.js';
import { toByteSource } from '../../sys/io/pipeline.js';
import { TreeSync } from '../../sys/io/sync.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import type { FileUpdate } from '../records/blobs.js';
import { formatHistory, NAMES_FILE, normalizeName } from '../records/names.js';
import {
  findRecord,
  formatRecord,
  hasObject,
  keyName,
  type LayerRecord,
  type Records,
  type ResolvedLayer,
  recordPath,
  resolvedLayerAt,
  SETTINGS_FILE,
  sealedId,
} from '../records/records.js';
import { DIGEST_FOLDERS } from '../records/refs.js';
import type { Key, MountSettings, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { Lease, type LeaseOptions } from './lease.js';
import { layerExists, publish, type Staged } from './publish.js';
import { Removal } from './removal.js';
import type { LayerBlob, LayerSource } from './seal.js';
import { StagedBlobs } from './staged-blobs.js';

export interface StagedSource extends LayerSource {
  /** The key of the lazy pull that it belongs to. */
  provisional?: string;
  /** Fills its directory without reading it, and gives what is claimed of its tar. Undefined if it is to be read. */
  claim?(directory: string, lower: LowerView, task: TaskContext): Promise<Omit<LayerBlob, 'compression'> | undefined>;
}

interface OpenLayerOptions extends MountSettings {
  container?: string;
  /** The directory of a snapshot, or of an open layer, whose changes it starts with. */
  origin?: string | undefined;
  /** Its files need not survive a power cut. */
  temporary?: boolean;
}

/** Beyond a few, layers only compete for the disk, and each holds its buffers. */
const MAX_SIDE_BY_SIDE = 4;

const parentFields = (parent?: ResolvedLayer) => ({ parent: parent?.record.id, parentStore: parent?.foreign?.store });

export class Transaction implements AsyncDisposable {
  /** The top layers of the images that have been staged, by image ID. */
  readonly stagedImages = new Map<string, ResolvedLayer | undefined>();
  readonly #store: Store;
  readonly #staging: Scratch;
  readonly #abort = new AbortController();
  readonly #task: TaskContext & Pick<TaskOptions, 'onProgress'>;
  readonly #outer: AbortSignal | undefined;
  readonly #views: Viewer;
  readonly #blobs: StagedBlobs;
  readonly #leases: Lease[] = [];
  /** In the order of publishing: each after what it depends on. */
  readonly #staged = new Map<string, Staged>();
  readonly #layers = new Map<string, ResolvedLayer>();
  #count = 0;
  /** Present once a whole tree is being written, if the store is durable. */
  #sync: TreeSync | undefined;

  private constructor(store: Store, staging: Scratch, task: TaskContext, options: ReadOptions) {
    this.#store = store;
    this.#staging = staging;
    this.#outer = options.signal;
    this.#task = {
      limits: task.limits,
      total: task.total,
      durable: store.durable,
      signal: this.#abort.signal,
      onProgress: options.onProgress,
    };
    this.#views = store.driver.viewer(this.#task);
    this.#blobs = new StagedBlobs(store, () => this.scratchPath());
    onAbort(this.#outer, this.#onAbort);
    if (this.#outer?.aborted) this.#onAbort();
  }

  /** Transactions that share a `total` share `limits.bytes`. */
  static async begin(store: Store, options: ReadOptions = {}, total = { bytes: 0 }): Promise<Transaction> {
    throwIfAborted(options.signal);
    const task = { ...store.task(options), total };
    return new Transaction(store, await store.stage(options.signal), task, options);
  }

  readonly #onAbort = (): void => this.#abort.abort(this.#outer?.reason);

  /** A path in staging that nothing has yet. */
  scratchPath(): string {
    return join(this.#staging.path, String(this.#count++));
  }

  /** A layer of the store, kept there until the transaction ends. */
  async lease(id: string, options?: LeaseOptions): Promise<ResolvedLayer> {
    const lease = await Lease.take(this.#store, id, this.#outer, options);
    this.#leases.push(lease);
    return lease.layer;
  }

  /** Stages sealed layers, bottom first, skipping those that the store has. Gives the top one. */
  async addLayers(
    sources: readonly StagedSource[],
    base?: ResolvedLayer,
    exclusive = false,
  ): Promise<ResolvedLayer | undefined> {
    const [known, bottom] = await this.#reuse(sources, base);
    checkLimit(this.#task.limits, 'layers', this.#layers.size + sources.length - known, 'the number of layers');
    const width = Math.max(2, Math.min(availableParallelism(), MAX_SIDE_BY_SIDE));
    const running: Promise<ResolvedLayer>[] = [];
    let failure: unknown;
    let top = Promise.resolve(bottom);
    for (const source of sources.slice(known)) {
      await running.at(-width)?.catch(() => {});
      if (failure !== undefined) break;
      const below = top;
      const sealing = this.addLayer(source, () => below, exclusive);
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

  /** Stages one sealed layer. `below` gives its parent, and is not called before that is needed. */
  async addLayer(
    source: StagedSource,
    below: () => Promise<ResolvedLayer | undefined>,
    exclusive = false,
  ): Promise<ResolvedLayer> {
    this.#store.driver.checkPrivilege();
    const directory = await this.#newDirectory();
    const { packed } = this.#store.driver.content({ directory, sealed: true });
    if (this.#store.durable && !packed) this.#sync ??= new TreeSync(this.#staging.path);
    const lower = () => below().then((layer) => layer && this.#views.view(layer));
    const claimed = await source.claim?.(directory, lower, this.#task);
    const blobs = claimed
      ? []
      : await this.#blobs.verify(source, this.#task, (tar) =>
          (source.seal ?? this.#store.driver.seal)(
            directory,
            this.#sync ? toByteSource(this.#sync.tap(tar), this.#task.signal) : tar,
            lower,
            this.#task,
          ),
        );
    const parent = await below();
    const { digest, size } = claimed ?? (blobs[0] as LayerBlob);
    const id = sealedId(parent?.record, digest);
    this.#blobs.assign(id, source);
    const twin = this.#layers.get(id);
    if (twin) return twin;
    const record = {
      id,
      ...parentFields(parent),
      tar: { digest, size },
      committed: source.committed,
      provisional: source.provisional,
      created: new Date().toISOString(),
    };
    const { files } = this.#add({ kind: 'layer', id, directory, record, exclusive });
    // From these notes, a repair would rebuild a provisional layer's record as that of a verified one.
    for (const blob of source.provisional ? [] : blobs) {
      const locations = blob === blobs.at(-1) && source.location ? [source.location] : undefined;
      files.set(`${DIGEST_FOLDERS.layer}/${hexOf(blob.digest)}`, Buffer.from(JSON.stringify({ ...blob, locations })));
    }
    const layer = resolvedLayerAt(directory, record, parent);
    this.#layers.set(id, layer);
    return layer;
  }

  /** With `keepBlobs`, reads the blobs of those layers up to `top` that the store had already, but without them. */
  async keepBlobs(top: ResolvedLayer | undefined, sources: readonly LayerSource[]): Promise<void> {
    for (const [at, { record }] of chainOf(top).reverse().entries()) {
      const source = sources[at];
      if (!source || !(await this.#blobs.lacks(record.id, source))) continue;
      await this.#blobs
        .verify(source, this.#task, (tar) => drain(tar, this.#task.signal))
        .catch((error) => Promise.reject(inContext(error, `layer ${source.label}`, { layer: source.label })));
      this.#blobs.assign(record.id, source);
    }
  }

  async addOpenLayer(id: string, parent: ResolvedLayer | undefined, options: OpenLayerOptions): Promise<ResolvedLayer> {
    this.#store.directory('layer', id); // Refuses an ID that is no safe name.
    const { container, origin, temporary, ...settings } = options;
    const created = new Date().toISOString();
    const record = { id, ...parentFields(parent), container, ...settings, created };
    const layer = resolvedLayerAt(await this.#newDirectory(), record, parent);
    const task = temporary ? { ...this.#task, durable: false } : this.#task;
    await this.#store.driver.create(layer, settings.quota ?? {}, task, origin);
    const { files } = this.#add({ kind: 'layer', id, directory: layer.directory, record, exclusive: true });
    if (Object.values(settings).some(Boolean)) files.set(SETTINGS_FILE, Buffer.from(JSON.stringify(settings)));
    return layer;
  }

  /** Stages an image or a container. Staging the same one again adds to its names and files. */
  async addObject<K extends ObjectKind>(
    kind: K,
    record: Records[K],
    names: readonly string[],
    files: Record<string, Uint8Array> = {},
    updates: readonly FileUpdate[] = [],
  ): Promise<void> {
    const { id } = record;
    const staged =
      this.#staged.get(keyName({ kind, id })) ??
      this.#add({ kind, id, directory: await this.#newDirectory(), record, exclusive: false });
    this.addNames(staged, names);
    for (const [path, bytes] of Object.entries(files)) staged.files.set(path, bytes);
    staged.updates.push(...updates);
  }

  /** Names an object that has been staged. */
  addNames(key: Key, names: readonly string[]): void {
    (this.#staged.get(keyName(key)) as Staged).names.push(...names.map((name) => normalizeName(key.kind, name)));
  }

  /** `replace` runs under the lock, and may take objects out in the same change. */
  async commit(replace?: (removal: Removal) => Promise<void>): Promise<void> {
    throwIfAborted(this.#outer);
    const all = [...this.#staged.values()];
    const unsynced = new Set([this.#staging.path]);
    for (const staged of all) for (const path of await this.#complete(staged)) unsynced.add(path);
    if (this.#sync) await this.#sync.finish(all.map(({ directory }) => directory));
    else await this.#syncFiles([...unsynced]);
    await using removal = new Removal(this.#store);
    const publishAll = async (): Promise<string | undefined> => {
      for (const { kind, id, exclusive } of all)
        if (kind === 'layer' && !exclusive && (await findRecord(this.#store, kind, id))?.provisional) return id;
      await replace?.(removal);
      // First, so that nothing is left to fail once the names are in place.
      await this.#blobs.place(async (id) =>
        (await hasObject(this.#store, { kind: 'layer', id }))
          ? this.#store.directory('layer', id)
          : this.#layers.get(id)?.directory,
      );
      await publish(this.#store, all, removal);
      // Until the caller is done, so that gc does not take a layer that nothing refers to yet.
      const top = all.findLast(({ kind }) => kind === 'layer');
      if (top === all.at(-1) && top) this.#leases.push(await Lease.underLock(this.#store, top.id));
      return undefined;
    };
    for (;;) {
      const claimed = await this.#store.locked(publishAll, this.#outer);
      if (!claimed) return;
      // A lazy pull has claimed one of these layers, which nothing else may have until that has been verified.
      await this.lease(claimed).catch((error) => error.code === 'NOT_FOUND' || Promise.reject(error));
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    offAbort(this.#outer, this.#onAbort);
    await this.#sync?.[Symbol.asyncDispose]();
    this.#views[Symbol.dispose]();
    for (const lease of this.#leases) lease[Symbol.dispose]();
    // The change has been made, or has failed for a reason of its own. What cannot be removed is left for gc.
    await this.#staging[Symbol.asyncDispose]().catch(() => {});
  }

  /** Several at once, so that they share the filesystem's commits, but not so many that descriptors run out. */
  async #syncFiles(paths: string[]): Promise<void> {
    while (paths.length > 0) await Promise.all(paths.splice(0, 64).map((path) => this.#store.sync(path)));
  }

  async #newDirectory(): Promise<string> {
    const directory = this.scratchPath();
    await mkdir(directory, 0o700);
    return directory;
  }

  #add(object: Omit<Staged, 'names' | 'files' | 'updates'>): Staged {
    const staged = { ...object, names: [], files: new Map(), updates: [] };
    this.#staged.set(keyName(object), staged);
    return staged;
  }

  /** How many of the bottom layers need not be read, and the top one of those. */
  #reuse(
    sources: readonly LayerSource[],
    base: ResolvedLayer | undefined,
  ): Promise<[number, ResolvedLayer | undefined]> {
    return this.#store.locked(async () => {
      let top = base?.record;
      let count = 0;
      for (const { diffId } of sources) {
        if (!diffId || algorithmOf(diffId) !== 'sha256') break;
        const id = sealedId(top, diffId);
        const record = this.#layers.get(id)?.record ?? (await findRecord(this.#store, 'layer', id));
        if (!record || record.provisional) break;
        if (record.tar?.digest !== diffId) throw layerExists(id);
        [top, count] = [record, count + 1];
      }
      const staged = top && this.#layers.get(top.id);
      if (count === 0 || !top || staged) return [count, staged ?? base];
      const lease = await Lease.underLock(this.#store, top.id);
      this.#leases.push(lease);
      return [count, lease.layer];
    }, this.#outer);
  }

  /** Where others may read the store, lets them read an object's own files. A layer's tree has the mask already. */
  async #openToOthers(directory: string): Promise<void> {
    const { modes } = this.#store;
    if (modes.directory === 0o700) return;
    await chmod(directory, modes.directory);
    for (const entry of await readdir(directory, { withFileTypes: true })) {
      if (entry.isFile()) await chmod(join(directory, entry.name), modes.file);
      else if (entry.name !== 'rootfs' && entry.name !== 'copies')
        await this.#openToOthers(join(directory, entry.name));
    }
  }

  /** Writes what a staged object's directory still lacks, and gives the paths that must be synced for it. */
  async #complete({ kind, directory, record, names, files, updates }: Staged): Promise<string[]> {
    const all = new Map<string, Uint8Array | string>([...files].map(([path, bytes]) => [join(directory, path), bytes]));
    for (const update of updates)
      for (const [path, text] of await update(directory)) if (text !== undefined) all.set(join(directory, path), text);
    all.set(recordPath(directory, kind), formatRecord(record));
    if (names.length > 0) all.set(join(directory, NAMES_FILE), formatHistory(names));
    for (const [path, bytes] of all) {
      if (dirname(path) !== directory) await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await writeFile(path, bytes, { mode: 0o600 });
    }
    if (kind === 'image' || (record as LayerRecord).tar) await this.#openToOthers(directory);
    // A tar and its index, or the top of a tree. What a tree holds is synced by whoever wrote it.
    const content = kind === 'layer' ? (await readdir(directory)).map((name) => join(directory, name)) : [];
    return [...content, ...all.keys(), ...[...all.keys()].map(dirname)];
  }
}

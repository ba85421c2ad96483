// Finds, among a repository's layers, the files that a partial pull need not fetch.
import { open } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { fillFile } from '../../common/file-writer.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import type { TaskContext } from '../../drivers/index.js';
import {
  findRecord,
  hasFileTable,
  idsOf,
  type LayerRecord,
  Lease,
  layerTar,
  originsOf,
  type ResolvedLayer,
  type Store,
  type StoredFile,
  storedFiles,
  unlessDamaged,
  unlessGone,
} from '../../store/internal.js';
import { openDirectory } from '../../sys/executor.js';
import type { FilePiece } from '../../sys/io/gather.js';

/** One pull reads at most this much, or four times its own size, of layers that have no table of files yet. */
const LEAST_SCAN = 2 ** 30;
/** An unpacked layer is read whole for its files, which fewer than this share of its bytes would not repay. */
const LEAST_SHARE = 1 / 200;

/** The sealed layers, likeliest first: those of the images from `location`, and then the newest. */
export async function donorsOf(store: Store, location: string): Promise<LayerRecord[]> {
  const records = new Map<string | undefined, LayerRecord>();
  for (const id of await idsOf(store, 'layer')) {
    const record = await unlessDamaged(findRecord(store, 'layer', id));
    if (record?.tar && !record.provisional) records.set(id, record);
  }
  const related = new Set<LayerRecord>();
  for (const id of await idsOf(store, 'image')) {
    if (!(await originsOf(store, id)).some((origin) => origin.location === location)) continue;
    let record = records.get((await unlessDamaged(findRecord(store, 'image', id)))?.layer);
    for (; record && !related.has(record); record = records.get(record.parent)) related.add(record);
  }
  return [...records.values()].sort(
    (a, b) => Number(related.has(b)) - Number(related.has(a)) || Date.parse(b.created) - Date.parse(a.created),
  );
}

/** The bytes of these files, which are in the tar's order. */
async function* excerpts(tar: Chunks, files: readonly StoredFile[]): Chunks {
  let [position, next] = [0, 0];
  for await (const chunk of tar) {
    const end = position + chunk.length;
    for (let file = files[next]; file && file.start < end; file = files[++next]) {
      yield chunk.subarray(Math.max(0, file.start - position), file.start + file.length - position);
      if (file.start + file.length > end) break;
    }
    position = end;
  }
}

/** What it finds is not verified: the digest of the tar that is made from it must be. */
export class LocalFiles implements Disposable {
  /** By the content's SHA-256, in hex. */
  readonly found = new Map<string, FilePiece>();
  readonly #store: Store;
  readonly #task: TaskContext;
  readonly #scratchPath: () => string;
  readonly #held: Disposable[] = [];

  constructor(store: Store, task: TaskContext, scratchPath: () => string) {
    this.#store = store;
    this.#task = task;
    this.#scratchPath = scratchPath;
  }

  /** `wanted` has the size of each file by its digest, and loses those that are found. */
  async search(donors: readonly LayerRecord[], wanted: Map<string, number>): Promise<void> {
    let budget = Math.max(LEAST_SCAN, 4 * [...wanted.values()].reduce((sum, size) => sum + size, 0));
    for (const { id, tar } of donors) {
      const cost = hasFileTable(this.#store, id) ? 0 : (tar?.size ?? 0);
      if (wanted.size === 0 || cost > budget) continue;
      budget -= cost;
      await unlessGone(this.#take(id, wanted));
    }
  }

  [Symbol.dispose](): void {
    for (const each of this.#held.splice(0)) each[Symbol.dispose]();
  }

  async #take(id: string, wanted: Map<string, number>): Promise<void> {
    const lease = await Lease.take(this.#store, id, this.#task.signal);
    this.#held.push(lease);
    const [matches, pacer] = [new Map<string, StoredFile>(), new Pacer()];
    for (const file of await storedFiles(this.#store, lease.layer, this.#task)) {
      if (wanted.get(file.digest) === file.length && !matches.has(file.digest)) matches.set(file.digest, file);
      if (pacer.dueSometimes) await pacer.pause();
    }
    const [files, { path, packed }] = [[...matches.values()], this.#store.driver.content(lease.layer)];
    const least = packed ? 0 : LEAST_SHARE * (lease.layer.record.tar?.size ?? 0);
    if (files.reduce((sum, { length }) => sum + length, 0) <= least) return this.#held.pop()?.[Symbol.dispose]();
    const file = packed ? path : await this.#extract(lease.layer, files);
    const root = openDirectory(dirname(file));
    this.#held.push(root);
    const spot = { place: { root, path: '' }, name: basename(file) };
    let offset = 0;
    for (const { digest, start, length } of files) {
      this.found.set(digest, { ...spot, offset: packed ? start : offset, length });
      wanted.delete(digest);
      offset += length;
    }
  }

  async #extract(layer: ResolvedLayer, files: readonly StoredFile[]): Promise<string> {
    const path = this.#scratchPath();
    await using file = await open(path, 'wx', 0o600);
    await fillFile(file, excerpts(layerTar(this.#store, layer, this.#task), files), this.#task.signal);
    return path;
  }
}

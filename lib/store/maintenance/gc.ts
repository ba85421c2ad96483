// Collects what dead processes and removed images have left. Each step takes the lock only briefly, and what a live
// process is using is locked, so this is safe beside any other work.

import { lstat, rename } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { ifExists, normalizeError, OvermountError, operation, throwIfAborted } from '../../common/errors.js';
import { namesIn } from '../../common/list-directory.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { quote } from '../../common/text.js';
import { removeGuard } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { Scratch } from '../../sys/mounts/scratch.js';
import { limitsOf } from '../build-cache/limits.js';
import { trimCache } from '../build-cache/trim.js';
import { removeIfOrphaned } from '../containers/temporary-containers.js';
import { hasLazyPulls } from '../format.js';
import { clearWorkDirectory, reclaimOverlay } from '../mounts/directory-mount.js';
import { isMountedAnywhere, mountPathOf } from '../mounts/hold-files.js';
import { reclaimMount } from '../mounts/holds.js';
import { retryWhileInUse } from '../mounts/outside-users.js';
import type { Repository } from '../objects/repository.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { ownerOf, readIndex } from '../records/names.js';
import { unlessDamaged } from '../records/record-file.js';
import { BORROWED, dependenciesOf, existsAnywhere, findRecord, hasObject, idsOf } from '../records/records.js';
import { addRefs, referrersOf, refPath, sweepRefs } from '../records/refs.js';
import { isId, type Key, KINDS } from '../records/schema.js';
import type { Store } from '../store.js';
import { removeIfAbandoned, temporaryDirectoriesIn } from '../temporary.js';
import { removeObjects } from '../transactions/removal.js';

/** What `gc` cleared away. */
export interface GcResult {
  /** The IDs of the layers that were removed. */
  layers: string[];
  /** The paths that were unmounted because their processes had died. */
  mounts: string[];
  /** The IDs of the temporary containers that were removed because their processes had died. Absent if none. */
  containers?: string[];
  /**
   * The directories of the temporary repositories that were removed because their processes had died. Absent if none.
   */
  repositories?: string[];
  /** How many pieces of unfinished work were removed, such as the files of a killed pull. */
  staging: number;
  /** An error for each thing that could not be removed, such as a busy mount. Everything else was removed. */
  errors: OvermountError[];
}

class Collector {
  readonly result: GcResult = { layers: [], mounts: [], staging: 0, errors: [] };

  constructor(
    readonly store: Store,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** One failure does not stop the collection, which may be the only way to free a full disk. */
  async each<T>(items: Iterable<T>, step: (item: T) => Promise<unknown>): Promise<void> {
    for (const item of items) {
      throwIfAborted(this.signal);
      await step(item).catch((error) => {
        const failure = normalizeError(error);
        if (!(failure instanceof OvermountError) || failure.code === 'ABORTED') throw failure;
        this.result.errors.push(failure);
      });
    }
  }

  locked<T>(body: () => Promise<T>): Promise<T> {
    return this.store.locked(body, this.signal);
  }

  async staging(name: string): Promise<void> {
    const path = this.store.path('tmp', name);
    const lock = await this.locked(async () => {
      const stats = await ifExists(lstat(path));
      if (stats?.isDirectory()) return Lock.tryIfExists(path);
      // A file is only ever there while its maker holds the store's lock.
      if (stats) await removeTree(path).then(() => this.result.staging++);
      return undefined;
    });
    if (!lock) return;
    using _lock = lock;
    // Its owner may have finished with it, and let go, just as we opened it.
    if (!(await ifExists(lstat(path)))) return;
    const unmounted = await reclaimOverlay(path);
    if (unmounted !== undefined) this.result.mounts.push(unmounted);
    await this.refuseIfWritten(path);
    await this.store.driver.discard(path);
    await new Scratch(path, lock)[Symbol.asyncDispose]();
    this.result.staging++;
  }

  /** A dead process's overlay, a build step's say, may live on in a runtime that it started. */
  refuseIfWritten(staging: string): Promise<void> {
    return retryWhileInUse(async (onUse) => {
      const isLayer = await ifExists(lstat(join(staging, 'work/work')));
      const written = isLayer && (await ifExists(Promise.resolve(this.store.driver.mounter?.isBeingWritten(staging))));
      if (!written && (await clearWorkDirectory(staging))) return;
      const reason = 'still used by an overlay in another mount namespace, or after a lazy unmount';
      onUse({ reason });
      throw new OvermountError('IN_USE', `cannot remove ${quote(staging)}: it is ${reason}`, { path: staging });
    });
  }

  async mount(id: string): Promise<void> {
    if (await reclaimMount(this.store, id)) this.result.mounts.push(mountPathOf(this.store, id));
    await this.locked(async () => {
      if ((await existsAnywhere(this.store, { kind: 'layer', id })) || (await isMountedAnywhere(this.store, id)))
        return;
      await removeGuard(mountPathOf(this.store, id));
      for (const folder of ['mount', 'holds']) await removeTree(this.store.path(folder, id));
    });
  }

  /** Removal trusts refs/, so a file that someone has deleted there would cost a layer that is in use. */
  async restoreRefs(key: Key): Promise<void> {
    const { store } = this;
    const record = await unlessDamaged(findRecord(store, key.kind, key.id));
    for (const used of record ? dependenciesOf(key.kind, record) : []) {
      const path = refPath(store, used, key);
      if (!(await ifExists(lstat(path)))) await this.locked(() => addRefs(store, [path]));
    }
  }

  async container(id: string): Promise<void> {
    if (await removeIfOrphaned(this.store, id, this.signal))
      this.result.containers = [...(this.result.containers ?? []), id];
  }

  async repository(directory: string): Promise<void> {
    if (await removeIfAbandoned(directory)) this.result.repositories = [...(this.result.repositories ?? []), directory];
  }

  /** Trims the build cache, and then takes the layers that neither it nor anything else keeps. */
  async layers(): Promise<void> {
    const { store, signal } = this;
    const { layers, kept } = await trimCache(store, await limitsOf(store), signal);
    this.result.layers.push(...layers);
    await this.each(await idsOf(store, 'layer'), async (top) => {
      const taken = await removeObjects(store, (removal) => removal.prune(top, kept), { signal });
      this.result.layers.push(...taken.map((key) => key.id));
    });
  }

  name(file: string): Promise<void> {
    const { store } = this;
    const kind = KINDS.find((each) => file.startsWith(`${each}-`));
    return this.locked(async () => {
      const entry = await readIndex(store.path('names', file));
      if (!kind || !entry || !(await ownerOf(store, kind, entry.name))) await removeTree(store.path('names', file));
    });
  }

  /** Removes our copies of an additional store's layer, once nothing here uses that layer. */
  async borrowed(id: string): Promise<void> {
    const { store } = this;
    await using scratch = await store.stage(this.signal);
    await this.locked(async () => {
      using unleased = Lock.try(store.path(BORROWED));
      if (!unleased || (await referrersOf(store, { kind: 'layer', id })).length > 0) return;
      if (await isMountedAnywhere(store, id)) return;
      await ifExists(rename(store.path(BORROWED, id), join(scratch.path, id)));
    });
    await store.driver.discard(join(scratch.path, id));
  }

  /** Removes the run directories of earlier boots, and of containers that are gone. */
  async runDirectories(): Promise<void> {
    const current = dirname(this.store.runDirectory('any'));
    const boots = (await namesIn(dirname(current))).filter((boot) => boot !== basename(current));
    await this.each(boots, (boot) => removeTree(join(dirname(current), boot)));
    await this.each((await namesIn(current)).filter(isId), async (id) => {
      if (!(await hasObject(this.store, { kind: 'container', id }))) await removeTree(join(current, id));
    });
  }
}

export async function collect(store: Store, signal?: AbortSignal): Promise<GcResult> {
  const collector = new Collector(store, signal);
  const list = (folder: string): Promise<string[]> => namesIn(store.path(folder));
  await collector.each(await list('tmp'), (name) => collector.staging(name));
  await collector.each(new Set([...(await list('mount')), ...(await list('holds'))].filter(isId)), (id) =>
    collector.mount(id),
  );
  await collector.each(await idsOf(store, 'container'), (id) => collector.container(id));
  await collector.each([store.driver], async (driver) => driver.mounter?.release());
  const failures = collector.result.errors.length;
  for (const kind of KINDS) await collector.each(await idsOf(store, kind), (id) => collector.restoreRefs({ kind, id }));
  if (collector.result.errors.length === failures) await collector.each([store], () => collector.layers());
  await collector.each((await list(BORROWED)).filter(isId), (id) => collector.borrowed(id));
  await collector.each([store.driver], async ({ volumes }) => {
    collector.result.staging += (await volumes?.sweep()) ?? 0;
  });
  if (hasLazyPulls(store))
    await collector.each([store], async () => (await import('../lazy/jobs.js')).sweepJobs(store, signal));
  await collector.each(await list('names'), (file) => collector.name(file));
  await collector.each(await list('refs'), (folder) => collector.locked(() => sweepRefs(store, folder)));
  await collector.runDirectories();
  await collector.each(await temporaryDirectoriesIn(tmpdir()).catch(() => []), (path) => collector.repository(path));
  return collector.result;
}

/**
 * Clears away what dead processes left: unfinished work, mounts, temporary containers and temporary repositories. It
 * also removes sealed layers that have no name and that nothing uses, and trims the build cache to its limits. Images,
 * other containers and open layers stay.
 */
export function gc(repo: Repository, options: Pick<TaskOptions, 'signal'> = {}): Promise<GcResult> {
  return operation('gc', async () => {
    checkOptions('gc', options, findStore(repo));
    return collect(storeOf(repo), options.signal);
  });
}

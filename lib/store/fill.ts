// Unpacks a tar into an open layer, and syncs the result.
import { mkdir, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { packItems } from '../archive/pack/packer.js';
import { Selection, type SelectOptions, selectEntries } from '../archive/select/select.js';
import type { ReadOptions } from '../common/progress.js';
import type { Chunks } from '../common/source.js';
import { applyMapped, requireMounter } from '../drivers/index.js';
import { Handle } from '../sys/files/handle.js';
import { toByteSource } from '../sys/io/pipeline.js';
import { TreeSync } from '../sys/io/sync.js';
import { unmount } from '../sys/mounts/mount-calls.js';
import { isMountedAnywhere } from './mounts/hold-files.js';
import { lockHolds } from './mounts/holds.js';
import { mountLayer } from './mounts/mount.js';
import type { ResolvedLayer } from './records/records.js';
import type { Store } from './store.js';

type Options = ReadOptions & SelectOptions;

/** A tar of up to this many bytes is read whole before anything is mounted. */
const SMALL = 16 * 2 ** 20;

/** Whether the source ends within SMALL bytes, and all its chunks. */
async function readAhead(tar: Chunks): Promise<{ isSmall: boolean; chunks: Chunks } & AsyncDisposable> {
  const iterator = tar[Symbol.asyncIterator]();
  const head: Buffer[] = [];
  let size = 0;
  while (size <= SMALL) {
    const next = await iterator.next();
    if (next.done) break;
    head.push(Buffer.from(next.value)); // The source may use its buffer again.
    size += next.value.length;
  }
  async function* chunks(): Chunks {
    yield* head.splice(0);
    if (size > SMALL) yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return {
    isSmall: size <= SMALL,
    chunks: chunks(),
    [Symbol.asyncDispose]: async () => void (await iterator.return?.()),
  };
}

/**
 * Runs `body` on a volatile overlay, which the kernel unmounts without syncing the whole filesystem. Such a mount
 * ignores fsync, so it is never shared: others wait to mount the layer, and `body` must not wait for them.
 * False, with nothing done, if the layer is mounted already.
 */
async function inVolatileMount(
  store: Store,
  { layer, signal }: { layer: ResolvedLayer; signal: AbortSignal | undefined },
  body: (path: string) => Promise<void>,
): Promise<boolean> {
  const { id, mapping, label } = layer.record;
  using _turn = await lockHolds(store, id, signal);
  if ((await isMountedAnywhere(store, id)) || (await store.driver.mounter?.isBeingWritten(layer.directory)))
    return false;
  await using staging = await store.stage(signal);
  const target = join(staging.path, 'mount');
  await mkdir(target);
  try {
    await requireMounter(store.driver).mount(layer, target, { mapping, label, volatile: true, signal });
    // Only this descriptor keeps the mount, so it ends with the process.
    using root = Handle.directory(target);
    await unmount(target, { lazy: true });
    await body(root.procPath);
    return true;
  } finally {
    await unmount(target, { lazy: true });
    await store.driver.mounter?.release();
  }
}

async function replaceTar(store: Store, layer: ResolvedLayer, tar: Chunks, options: Options): Promise<void> {
  const task = store.task(options);
  await using staging = await store.stage(task.signal);
  const selection = new Selection(options);
  const selected = selection.isEmpty ? tar : packItems(selectEntries(tar, selection, task.limits));
  using views = store.driver.viewer(task);
  const lower = async () => layer.parent && views.view(layer.parent);
  await store.driver.seal(staging.path, toByteSource(selected, task.signal), lower, task);
  const staged = store.driver.content({ directory: staging.path, sealed: false }).path;
  await store.sync(staged);
  await rename(staged, store.driver.content(layer).path);
  await store.sync(layer.directory);
}

/** The caller keeps the layer leased. */
export async function fill(store: Store, layer: ResolvedLayer, tar: Chunks, options: Options): Promise<void> {
  const { driver } = store;
  if (!driver.mounter) return replaceTar(store, layer, tar, options);
  const task = store.task(options);
  const syncsOnUnmount = driver.overlays?.isFuse === false && store.durable && !layer.record.volatile;
  await using ahead = syncsOnUnmount && store.allowVolatile ? await readAhead(tar) : undefined;
  const chunks = ahead?.chunks ?? tar;
  await using sync = store.durable ? new TreeSync(layer.directory) : undefined;
  // The tar is applied through a mount, so that the kernel writes the whiteouts and opaque directories.
  const apply = async (path: string): Promise<void> => {
    const applyMode = { restrictions: driver.restrictions, mapping: layer.mapping };
    await applyMapped(sync?.tap(chunks) ?? chunks, path, applyMode, { ...options, ...task });
    await sync?.finish([driver.content(layer).path]);
  };
  if (ahead?.isSmall && (await inVolatileMount(store, { layer, signal: task.signal }, apply))) return;
  await using mount = await mountLayer(store, layer.record.id, {});
  await apply(mount.path);
}

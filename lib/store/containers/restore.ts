// Restores a container's files. A new layer directory is made beside the old one, and the two are swapped atomically.

import { existsSync } from 'node:fs';
import { link, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import { retryWhileInUse } from '../mounts/outside-users.js';
import { DATA_FOLDER, METADATA_FILE } from '../objects/data.js';
import { NAMES_FILE } from '../records/names.js';
import { getRecord, recordPath, SETTINGS_FILE } from '../records/records.js';
import { stopCommands } from '../running/live-commands.js';
import { carryingPoints } from '../running/own-files.js';
import type { Store } from '../store.js';
import { Plan } from '../transactions/journal.js';
import { Lease } from '../transactions/lease.js';
import { describe, evict, PendingRemoval, Removal } from '../transactions/removal.js';
import { leaseOrigin, type SnapshotKey } from './snapshot-files.js';

/** What a layer's directory holds that does not depend on the layer's changes. */
const ATTACHMENTS = [NAMES_FILE, METADATA_FILE, DATA_FOLDER, 'config.json', 'copies'];

async function prepare(store: Store, id: string, fresh: string, from: SnapshotKey | undefined, signal?: AbortSignal) {
  using lease = await Lease.take(store, id, signal, { provisional: true });
  const { layer } = lease;
  using origin = from && (await leaseOrigin(store, layer, from, signal));
  const durable = store.durable && !(layer.record.volatile && store.allowVolatile);
  await mkdir(fresh, 0o700);
  const task = { ...store.task({ signal }), durable };
  await carryingPoints(store, origin?.directory, signal, async () => {
    await store.driver.create({ ...layer, directory: fresh }, layer.record.quota ?? {}, task, origin?.directory);
    return { directory: fresh };
  });
  await link(recordPath(layer.directory, 'layer'), recordPath(fresh, 'layer'));
  await ifExists(link(join(layer.directory, SETTINGS_FILE), join(fresh, SETTINGS_FILE)));
  await store.sync(store.driver.content({ directory: fresh, sealed: false }).path);
  await store.sync(fresh);
}

/** Without `from`, the container is left with no changes. */
export async function restoreContainer(
  store: Store,
  containerId: string,
  from: SnapshotKey | undefined,
  { force, signal }: { force: boolean; signal: AbortSignal | undefined },
): Promise<void> {
  await store.settled();
  const container = { kind: 'container', id: containerId } as const;
  const layer = { kind: 'layer', id: (await getRecord(store, 'container', containerId)).layer } as const;
  const directory = store.directory('layer', layer.id);
  /** A restore removes the old files, so whatever prevents removing the layer prevents a restore too. */
  const refuseIfUsed = async (removal: Removal): Promise<void> => {
    await getRecord(store, 'container', containerId);
    removal.take(container);
    const obstacle = await removal.obstacle(layer);
    if (obstacle) throw new OvermountError('IN_USE', `cannot restore ${await describe(store, container)}: ${obstacle}`);
  };
  await using staging = await store.stage(signal);
  const fresh = join(staging.path, 'new');
  await prepare(store, layer.id, fresh, from, signal);
  await store.sync(staging.path);
  if (force) await stopCommands(store, containerId);
  if (force) await evict(store, refuseIfUsed, signal);
  await using removed = new PendingRemoval(store);
  const swap = async (removal: Removal): Promise<void> => {
    await refuseIfUsed(removal);
    await using plan = new Plan(store);
    // Nobody has a lease, and none is given while the store is locked.
    const old = removed.take(plan, directory) as string;
    plan.move(fresh, directory);
    for (const name of ATTACHMENTS)
      if (existsSync(join(directory, name))) plan.move(join(old, name), join(directory, name));
    await plan.commit();
  };
  await retryWhileInUse((onUse) => store.locked(() => swap(new Removal(store, { force, onUse })), signal));
}

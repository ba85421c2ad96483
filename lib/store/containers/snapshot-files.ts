// A container's snapshots. Each is a directory inside the container's own, named by a hash of the snapshot's name, that
// holds a record and whatever the driver keeps of the changes. None is a layer, so none adds to the depth of a mount.
import { mkdir, readdir, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { foldersIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import { keyOf, requireMounter, snapshotsOf } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { removeTree } from '../../sys/io/batch.js';
import { damaged, readRecord, unlessDamaged } from '../records/record-file.js';
import { getRecord, type ResolvedLayer } from '../records/records.js';
import { isId, randomId } from '../records/schema.js';
import { carryingPoints } from '../running/own-files.js';
import type { Store } from '../store.js';
import { Plan } from '../transactions/journal.js';
import { Lease } from '../transactions/lease.js';
import { describe, PendingRemoval } from '../transactions/removal.js';

export interface SnapshotRecord {
  /** Distinguishes it from an earlier snapshot of the same name. */
  id: string;
  name: string;
  created: string;
}

/** Without an ID, whichever snapshot has the name. */
export type SnapshotKey = { containerId: string; name: string; id?: string };

const RECORD = 'snapshot.json';

const folderOf = (store: Store, containerId: string): string => snapshotsOf(store.directory('container', containerId));

export const snapshotPath = (store: Store, { containerId, name }: SnapshotKey): string =>
  join(folderOf(store, containerId), hexOf(digestOf(name)));

export async function snapshotPaths(store: Store, containerId: string): Promise<string[]> {
  const folder = folderOf(store, containerId);
  return (await foldersIn(folder)).map((name) => join(folder, name));
}

/** Undefined if there is no such directory. */
export async function readSnapshot(directory: string): Promise<SnapshotRecord | undefined> {
  const isValid = ({ id, name, created }: Record<string, unknown>): boolean =>
    isId(id) &&
    typeof created === 'string' &&
    typeof name === 'string' &&
    hexOf(digestOf(name)) === basename(directory);
  const record = await readRecord<SnapshotRecord>(join(directory, RECORD), isValid);
  if (!record && (await ifExists(readdir(directory)))?.includes(RECORD) === false)
    throw damaged(join(directory, RECORD), 'is missing');
  return record;
}

/** With the store's lock held. A snapshot whose record is lost has lost its name, but its files may be the only copy. */
export async function renameDamaged(store: Store, directory: string): Promise<void> {
  const name = `recovered-${basename(directory).slice(0, 12)}`;
  const record = { id: randomId(), name, created: (await stat(directory)).mtime.toISOString() };
  await removeTree(join(directory, RECORD));
  await using plan = new Plan(store);
  await plan.write(join(directory, RECORD), `${JSON.stringify(record)}\n`);
  plan.move(directory, join(dirname(directory), hexOf(digestOf(name))));
  await plan.commit();
}

/** Oldest first, without the damaged ones. */
export async function listSnapshots(store: Store, containerId: string): Promise<SnapshotRecord[]> {
  await store.settled();
  await getRecord(store, 'container', containerId);
  const records: SnapshotRecord[] = [];
  for (const path of await snapshotPaths(store, containerId)) {
    const record = await unlessDamaged(readSnapshot(path));
    if (record) records.push(record);
  }
  return records.sort((a, b) => Date.parse(a.created) - Date.parse(b.created));
}

const labelOf = async (store: Store, id: string): Promise<string> => describe(store, { kind: 'container', id });

/** Keeps a snapshot, and the container that has it, while its files are read. */
async function leaseSnapshot(store: Store, key: SnapshotKey, signal: AbortSignal | undefined) {
  const directory = snapshotPath(store, key);
  return store.locked(async () => {
    const container = await getRecord(store, 'container', key.containerId);
    const record = await readSnapshot(directory);
    if (!record || (key.id ?? record.id) !== record.id) {
      const problem = record ? 'has replaced its snapshot' : 'has no snapshot';
      throw new OvermountError('NOT_FOUND', `${await labelOf(store, container.id)} ${problem} ${quote(key.name)}`);
    }
    const lock = await Lock.acquire(directory, { shared: true });
    const lease = await Lease.underLock(store, container.layer).catch((error) => {
      lock[Symbol.dispose]();
      throw error;
    });
    const release = (): void => {
      for (const each of [lock, lease]) each[Symbol.dispose]();
    };
    return { directory, layer: lease.layer, [Symbol.dispose]: release };
  }, signal);
}

/** Leases a snapshot to restore or fork `target` from. It fits only over the same image, and with the same owners. */
export async function leaseOrigin(store: Store, target: ResolvedLayer, key: SnapshotKey, signal?: AbortSignal) {
  const origin = await leaseSnapshot(store, key, signal);
  const { record, mapping } = origin.layer;
  if (record.parent === target.record.parent && keyOf(mapping) === keyOf(target.mapping)) return origin;
  origin[Symbol.dispose]();
  const problem = `the snapshot ${quote(key.name)} is of a container with another image or ID mapping`;
  throw new OvermountError('INVALID_LAYER', problem, { layer: target.record.id });
}

/** With the store's lock held. */
async function planRemoval(store: Store, plan: Plan, removed: PendingRemoval, key: SnapshotKey): Promise<void> {
  const directory = snapshotPath(store, key);
  if (removed.take(plan, directory)) return;
  const problem = `the snapshot ${quote(key.name)} is being restored or forked; try again when that ends`;
  throw new OvermountError('IN_USE', problem, { path: directory });
}

export async function takeSnapshot(
  store: Store,
  key: SnapshotKey,
  { overwrite, signal }: { overwrite: boolean; signal: AbortSignal | undefined },
): Promise<SnapshotRecord> {
  const final = snapshotPath(store, key);
  const isTaken = async (): Promise<boolean> => {
    if (!(await ifExists(readdir(final)))) return false;
    if (overwrite) return true;
    const problem = `${await labelOf(store, key.containerId)} already has a snapshot ${quote(key.name)}`;
    throw new OvermountError('NAME_IN_USE', `${problem}; choose another name, or overwrite it`);
  };
  await store.settled();
  const container = await getRecord(store, 'container', key.containerId);
  await isTaken();
  using lease = await Lease.take(store, container.layer, signal, { provisional: true });
  await using staging = await store.stage(signal);
  const fresh = join(staging.path, 'new');
  const record = { id: randomId(), name: key.name, created: new Date().toISOString() };
  await mkdir(fresh, 0o700);
  const durable = store.durable && container.owner === undefined;
  await carryingPoints(store, lease.layer.directory, signal, async () => {
    await requireMounter(store.driver).snapshot(lease.layer, fresh, { ...store.task({ signal }), durable });
    return { directory: fresh };
  });
  await store.createFile(join(fresh, RECORD), `${JSON.stringify(record)}\n`);
  await Promise.all([fresh, staging.path].map((path) => store.sync(path)));
  await using removed = new PendingRemoval(store);
  await store.locked(async () => {
    await using plan = new Plan(store);
    await store.makeDirectory(folderOf(store, container.id), 0o700);
    if (await isTaken()) await planRemoval(store, plan, removed, key);
    plan.move(fresh, final);
    await plan.commit();
  }, signal);
  return record;
}

/** Removes a snapshot. Does nothing if it is already gone. */
export async function removeSnapshot(store: Store, key: SnapshotKey): Promise<void> {
  const directory = snapshotPath(store, key);
  await using removed = new PendingRemoval(store);
  await store.locked(async () => {
    if (!(await ifExists(readdir(directory)))) return;
    const { id = key.id } = (await unlessDamaged(readSnapshot(directory))) ?? {};
    if ((key.id ?? id) !== id) return;
    await using plan = new Plan(store);
    await planRemoval(store, plan, removed, key);
    await plan.commit({ frees: true });
  });
}

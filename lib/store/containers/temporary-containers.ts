// A temporary container names an owner: a directory in tmp/ that its maker keeps locked. Once that directory is unlocked or
// gone, so is the maker. One descriptor serves all the containers of one open repository.
import { basename } from 'node:path';
import { Lock } from '../../sys/files/lock.js';
import type { Scratch } from '../../sys/mounts/scratch.js';
import { unlessDamaged } from '../records/record-file.js';
import { type ContainerRecord, findRecord } from '../records/records.js';
import { stopCommands } from '../running/live-commands.js';
import type { Store } from '../store.js';
import { type Removal, removeObjects } from '../transactions/removal.js';

type Subject = Pick<ContainerRecord, 'id' | 'layer'>;

interface Owner {
  directory: Promise<Scratch>;
  /** For each container, what removes it when the repository is closed. */
  containers: Map<string, AsyncDisposable>;
}

const owners = new WeakMap<Store, Owner>();

function ownerFor(store: Store): Owner {
  const known = owners.get(store);
  if (known) return known;
  const owner = { directory: store.stage(), containers: new Map() };
  owners.set(store, owner);
  owner.directory.then(
    (scratch) => store.owned.add(scratch),
    () => owners.delete(store),
  );
  return owner;
}

/** Calls `publish` with this process's owner, and has the container removed when the repository is closed. */
export async function publishTemporary(store: Store, publish: (owner: string) => Promise<ContainerRecord>) {
  const { directory, containers } = ownerFor(store);
  const record = await publish(basename((await directory).path));
  const remover = { [Symbol.asyncDispose]: async () => void (await removeContainer(store, record, { force: true })) };
  containers.set(record.id, remover);
  store.owned.add(remover);
  return record;
}

/** Removes a container and its layer. Returns false if it was already gone. */
export async function removeContainer(
  store: Store,
  { id, layer }: Subject,
  options: Parameters<typeof removeObjects>[2],
): Promise<boolean> {
  const key = { kind: 'container', id } as const;
  const choose = async (removal: Removal): Promise<void> => {
    if (await removal.takeOrRefuse(key)) await removal.takeOrRefuse({ kind: 'layer', id: layer }, key);
  };
  if (options?.force === true) await stopCommands(store, id);
  const taken = await removeObjects(store, choose, options);
  const containers = owners.get(store)?.containers;
  store.owned.delete(containers?.get(id) as AsyncDisposable);
  containers?.delete(id);
  return taken.length > 0;
}

/** Removes a container if it is temporary and its maker is gone, and says whether it did. */
export async function removeIfOrphaned(store: Store, id: string, signal: AbortSignal | undefined): Promise<boolean> {
  const record = await unlessDamaged(findRecord(store, 'container', id));
  if (record?.owner === undefined || Lock.isHeld(store.path('tmp', record.owner))) return false;
  return removeContainer(store, record, { signal });
}

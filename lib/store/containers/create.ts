// Makes a container's two objects, its open layer and its own record, from an image or as a fork of another container.

import { noteUse } from '../records/last-use.js';
import { namesFrom } from '../records/names.js';
import { type ContainerRecord, getRecord, type ResolvedLayer } from '../records/records.js';
import { type MountSettings, randomId } from '../records/schema.js';
import { carryingPoints } from '../running/own-files.js';
import type { Store } from '../store.js';
import { Transaction } from '../transactions/transaction.js';
import { leaseOrigin, type SnapshotKey } from './snapshot-files.js';
import { publishTemporary } from './temporary-containers.js';

export interface NewContainer {
  imageId: string;
  parent: ResolvedLayer | undefined;
  settings: MountSettings;
  name: string | readonly string[] | undefined;
  temporary: boolean;
  /** The directory of a snapshot, or of an open layer, whose changes it starts with. */
  origin?: string;
}

/** Adds a container and its layer to the transaction, and commits that. */
export async function addContainer(store: Store, transaction: Transaction, wanted: NewContainer) {
  const { imageId, parent, settings, temporary, origin } = wanted;
  const [id, names] = [randomId(), namesFrom('container', wanted.name)];
  await noteUse(store, imageId);
  await carryingPoints(store, origin, undefined, () =>
    transaction.addOpenLayer(id, parent, { ...settings, container: id, origin, temporary }),
  );
  const publish = async (owner?: string): Promise<ContainerRecord> => {
    const created = new Date().toISOString();
    const record = { id, image: imageId, layer: id, mapping: settings.mapping, created, owner };
    await transaction.addObject('container', record, names);
    await transaction.commit();
    return record;
  };
  return temporary ? publishTemporary(store, publish) : publish();
}

/** A new container with the same image and settings, and with the changes that this one, or a snapshot, has. */
export async function forkContainer(
  store: Store,
  containerId: string,
  from: SnapshotKey | undefined,
  { signal, ...wanted }: Pick<NewContainer, 'name' | 'temporary'> & { signal: AbortSignal | undefined },
): Promise<ContainerRecord> {
  await using transaction = await Transaction.begin(store, { signal });
  const container = await getRecord(store, 'container', containerId);
  const layer = await transaction.lease(container.layer, { provisional: true });
  using snapshot = from && (await leaseOrigin(store, layer, from, signal));
  const { mapping, volatile, label, quota } = layer.record;
  // A lasting fork of a temporary container must not inherit its volatile mounts.
  const isVolatile = wanted.temporary || (volatile && container.owner === undefined);
  return await addContainer(store, transaction, {
    ...wanted,
    imageId: container.image,
    parent: layer.parent,
    settings: { mapping, label, quota, volatile: isVolatile || undefined },
    origin: (snapshot ?? layer).directory,
  });
}

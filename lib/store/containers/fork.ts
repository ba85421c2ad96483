import { type ContainerRecord, getRecord } from '../records/records.js';
import type { Store } from '../store.js';
import { Transaction } from '../transactions/transaction.js';
import { addContainer, type NewContainer } from './create.js';
import { leaseOrigin } from './restore.js';
import type { SnapshotKey } from './snapshot-files.js';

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

// Makes a container's two objects: its open layer, and its own record.
import { noteUse } from '../records/last-use.js';
import { namesFrom } from '../records/names.js';
import type { ContainerRecord, ResolvedLayer } from '../records/records.js';
import { type MountSettings, randomId } from '../records/schema.js';
import { carryingPoints } from '../running/own-files.js';
import type { Store } from '../store.js';
import type { Transaction } from '../transactions/transaction.js';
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

/** Commits the transaction. */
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

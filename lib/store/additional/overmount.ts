// Another overmount repository. Its readers take no lock on the root, and never replay its journal.

import { stat } from 'node:fs/promises';
import { ifExists } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { isRootless, type LowerDir } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { currentNames, ownerOf } from '../records/names.js';
import { isDamage, unlessDamaged } from '../records/record-file.js';
import { documentsIn, findRecord, idsOf, type LayerRecord, resolveLayer } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import type { ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import type { AdditionalStore, LeftOut } from './additional-store.js';

async function formatOf({ root, driver, rootless, options }: Store): Promise<Omit<LowerDir, 'path'> | undefined> {
  const format = driver.overlays?.format;
  if (format === 'erofs') return { format };
  if (options.overlay?.forceMask !== undefined) return { format: 'files', masked: true };
  // The owners on disk mean the same only in the user namespace that wrote them.
  if (rootless !== isRootless() || (await stat(root)).uid !== 0) return undefined;
  return format && { format };
}

/** What is open, or lies on something that is, may change at any moment. */
async function whyUnshareable(store: Store, top: string | undefined): Promise<string | undefined> {
  let layer = top === undefined ? undefined : await resolveLayer(store, top).catch(() => null);
  if (layer === null) return 'one of its layers is damaged, or is not in that store';
  if (layer?.provisional) return 'it is still being pulled';
  while (layer?.sealed) layer = layer.parent;
  return layer && 'one of its layers is not sealed';
}

export async function overmountStore(store: Store, report: (image: LeftOut) => void): Promise<AdditionalStore> {
  const format = await formatOf(store);
  const record: AdditionalStore['record'] = async (kind, id) => {
    if (kind === 'container') return undefined;
    const found = await findRecord(store, kind, id).catch((error) => (isDamage(error) ? null : Promise.reject(error)));
    if (found === undefined) return undefined;
    const { tar, provisional, layer } = (found ?? {}) as LayerRecord & { layer?: string };
    if (kind === 'layer') return found && tar && !provisional ? found : undefined;
    const reason = found ? await whyUnshareable(store, layer) : 'its record is damaged';
    if (found && reason === undefined) return found;
    const names = (await unlessDamaged(currentNames(store, { kind, id }))) ?? [];
    report({ id, names, reason: reason as string });
    return undefined;
  };
  const only = <T>(kind: ObjectKind, ids: () => Promise<T[] | undefined>): Promise<T[]> =>
    kind === 'container' ? Promise.resolve([]) : ifExists(ids()).then((all) => all ?? []);
  return {
    path: store.root,
    record,
    ids: (kind) => only(kind, () => idsOf(store, kind)),
    names: (key) => only(key.kind, () => unlessDamaged(currentNames(store, key))),
    owner: async (kind, name) => (kind === 'container' ? undefined : ownerOf(store, kind, name)),
    byDigest: async (kind, digest) =>
      (await referrersOf(store, digest)).flatMap((key) => (key.kind === kind ? key.id : [])),
    documents: (id) => documentsIn(store.directory('image', id)),
    directory: ({ kind, id }) => store.directory(kind, id),
    lock: (id, signal) => ifExists(Lock.acquire(store.directory('layer', id), { shared: true, signal })),
    async foreign(id) {
      const layer = { directory: store.directory('layer', id), sealed: true, parent: undefined };
      const path = format?.format === 'erofs' ? layer.directory : store.driver.content(layer).path;
      return {
        store: store.root,
        tar: () => store.driver.read(layer) as Chunks,
        lowerDir: format && { ...format, path },
      };
    },
  };
}

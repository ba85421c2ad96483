// The last step of a transaction, under the store's lock: staged objects take their places.
import { stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { ifExists, OvermountError } from '../../common/errors.js';
import type { FileUpdate } from '../records/blobs.js';
import { noteUse } from '../records/last-use.js';
import { history, indexPath, planNames } from '../records/names.js';
import {
  dependenciesOf,
  findRecord,
  getRecord,
  keyName,
  type LayerRecord,
  type Records,
  sameKey,
} from '../records/records.js';
import { addRefs, bucketOf, DIGEST_FOLDERS, INDEX_FOLDER, refPath, sweepRefs, type Target } from '../records/refs.js';
import type { Key, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { Plan } from './journal.js';
import type { Removal } from './removal.js';

export interface Staged extends Key {
  directory: string;
  record: Records[ObjectKind];
  names: string[];
  /** Small files, by relative path, that the object gains even if it is in the store already. */
  files: Map<string, Uint8Array>;
  /** Files whose content depends on what the object has already, such as an image's origins and signatures. */
  updates: FileUpdate[];
  /** Whether finding the same object in the store is an error. */
  exclusive: boolean;
}

export function layerExists(id: string): OvermountError {
  return new OvermountError('LAYER_EXISTS', `layer ${id} already exists`, { layer: id });
}

function targetsOf({ kind, id, record, files }: Staged): Target[] {
  const digests = [...files.keys()].filter((path) => [DIGEST_FOLDERS[kind], INDEX_FOLDER].includes(dirname(path)));
  return [bucketOf(id), ...dependenciesOf(kind, record), ...digests.map((path) => `sha256:${basename(path)}` as const)];
}

/** Plans moving a staged object into place. If the store has it already, that copy gains the files and names that it lacks. */
async function planObject(store: Store, plan: Plan, staged: Staged, replacing: boolean): Promise<void> {
  const { kind, id, record, names } = staged;
  const final = store.directory(kind, id);
  const existing = replacing ? undefined : await findRecord(store, kind, id);
  if (!existing) {
    plan.move(staged.directory, final);
    return planNames(store, plan, staged, names, names);
  }
  const [theirs, ours] = [existing, record].map((each) => (each as LayerRecord).tar?.digest);
  if (staged.exclusive || theirs !== ours) throw layerExists(id);
  if (kind === 'image') await noteUse(store, id);
  for (const [relative, bytes] of staged.files) {
    const path = join(final, relative);
    if (await ifExists(stat(path))) continue;
    await store.makeDirectory(dirname(path));
    await plan.write(path, bytes);
  }
  for (const update of staged.updates) {
    for (const [relative, text] of await update(final)) {
      const path = join(final, relative);
      await store.makeDirectory(dirname(path));
      if (text === undefined) plan.remove(path);
      else await plan.write(path, text);
    }
  }
  await planNames(store, plan, staged, names, await history(store, staged));
}

/** `all` has each object after what it depends on. `removal` goes first, in the same change. */
export async function publish(store: Store, all: readonly Staged[], removal?: Removal): Promise<void> {
  await using plan = new Plan(store);
  await removal?.addTo(plan);
  const refs: string[] = [];
  const own = new Set(all.map(keyName));
  for (const staged of all) {
    for (const { kind, id } of dependenciesOf(staged.kind, staged.record)) {
      if (!own.has(keyName({ kind, id }))) await getRecord(store, kind, id);
    }
    await planObject(store, plan, staged, removal?.taken.some((key) => sameKey(key, staged)) ?? false);
    refs.push(...targetsOf(staged).map((target) => refPath(store, target, staged)));
  }
  // A layer that replaces another may have the same files in refs/ and names/.
  plan.spare([...refs, ...all.flatMap(({ kind, names }) => names.map((name) => indexPath(store, kind, name)))]);
  try {
    await addRefs(store, refs);
    await plan.commit();
  } catch (error) {
    for (const path of refs) await sweepRefs(store, basename(dirname(path))).catch(() => {});
    throw error;
  }
}

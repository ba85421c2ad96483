// Writes a damaged record anew, from the object's other files and from refs/.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { hexOf } from '../../common/digest.js';
import { ifExists } from '../../common/errors.js';
import { removeTree } from '../../sys/io/batch.js';
import { isDamage, problemOf, readRecord, unlessDamaged } from '../records/record-file.js';
import {
  findRecord,
  hasObject,
  isMountSettings,
  type LayerRecord,
  type Records,
  recordPath,
  SETTINGS_FILE,
} from '../records/records.js';
import { DIGEST_FOLDERS, digestsOf, parseKey, refPath } from '../records/refs.js';
import type { Key, MountSettings, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import type { LayerBlob } from '../transactions/seal.js';
import { ownFault } from './diagnose.js';

async function usedIds(store: Store, key: Key, kind: ObjectKind): Promise<string[]> {
  const ids: string[] = [];
  for (const target of (await readdir(store.path('refs'))).map(parseKey)) {
    if (target?.kind === kind && (await ifExists(stat(refPath(store, target, key))))) ids.push(target.id);
  }
  return ids;
}

/** Undefined if they are damaged too. To guess would be to misread the layer's owners. */
function settingsOf(store: Store, id: string): Promise<MountSettings | undefined> {
  const path = join(store.directory('layer', id), SETTINGS_FILE);
  return unlessDamaged(readRecord<MountSettings>(path, isMountSettings).then((settings) => settings ?? {}));
}

async function layerFields(store: Store, key: Key): Promise<Partial<LayerRecord> | undefined> {
  const directory = store.directory('layer', key.id);
  for (const digest of await digestsOf(store, key)) {
    const path = join(directory, DIGEST_FOLDERS.layer as string, hexOf(digest));
    const blob = await unlessDamaged(readRecord<LayerBlob>(path, ({ size }) => Number.isInteger(size)));
    // Only the record said whether there is another copy, so assume that there is none.
    if (blob?.compression === 'none') return { tar: { digest, size: blob.size }, committed: true };
  }
  const has = (name: string) => ifExists(stat(join(directory, name)));
  if (!(await has('rootfs')) || (await has('recipe'))) return undefined;
  const settings = await settingsOf(store, key.id);
  return (
    settings && {
      ...settings,
      container: (await hasObject(store, { kind: 'container', id: key.id })) ? key.id : undefined,
    }
  );
}

async function guessRecord(store: Store, key: Key): Promise<Records[ObjectKind] | undefined> {
  const [used, another] = await usedIds(store, key, key.kind === 'container' ? 'image' : 'layer');
  if (another !== undefined) return undefined;
  const common = { id: key.id, created: (await stat(store.directory(key.kind, key.id))).mtime.toISOString() };
  if (key.kind === 'image') return { ...common, layer: used };
  if (key.kind === 'container') {
    const settings = used === undefined ? undefined : await settingsOf(store, key.id);
    return settings && { ...common, image: used as string, layer: key.id, mapping: settings.mapping };
  }
  const fields = await layerFields(store, key);
  return fields && { ...common, parent: used, ...fields };
}

/** With the lock held. Gives what was wrong with the record if it has been rebuilt. A wrong guess is not written. */
export async function rebuildRecord(store: Store, key: Key): Promise<string | undefined> {
  const problem = await findRecord(store, key.kind, key.id).then(
    () => undefined,
    (error) => (isDamage(error) ? problemOf(error) : Promise.reject(error)),
  );
  const record = problem && (await guessRecord(store, key));
  if (!record || (await ownFault(store, key, record))) return undefined;
  const path = recordPath(store.directory(key.kind, key.id), key.kind);
  await removeTree(path);
  await store.replaceFile(path, `${JSON.stringify(record)}\n`);
  return problem;
}

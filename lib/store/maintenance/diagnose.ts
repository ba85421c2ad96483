// Finds what is wrong with one object, and how each fault can be mended. A damaged record is rebuilt from the
// object's other files and from refs/.
import { readdir, readFile, rename, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { namesIn } from '../../common/list-directory.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { drain } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { chainOf } from '../../drivers/index.js';
import { diffIdsOf, parseStoredConfig } from '../../oci/config.js';
import { removeTree } from '../../sys/io/batch.js';
import { readSnapshot, renameDamaged, snapshotPaths } from '../containers/snapshot-files.js';
import { layerTar } from '../layer-tars.js';
import { dataFolder, METADATA_FILE, readItem } from '../objects/data.js';
import { keptDigests, keptPath, readKept } from '../records/kept-blobs.js';
import { SIGNATURE_FOLDER } from '../records/kept-signatures.js';
import { formatHistory, history, NAMES_FILE, readIndex } from '../records/names.js';
import { isDamage, problemOf, readRecord, unlessDamaged, unlessGone } from '../records/record-file.js';
import {
  dependenciesOf,
  existsAnywhere,
  findRecord,
  hasObject,
  isMountSettings,
  type LayerRecord,
  type Records,
  recordPath,
  resolveLayer,
  SETTINGS_FILE,
  sealedId,
} from '../records/records.js';
import { addRefs, DIGEST_FOLDERS, digestsOf, INDEX_FOLDER, parseKey, refPath, targetsOf } from '../records/refs.js';
import type { Key, MountSettings, ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { Lease } from '../transactions/lease.js';
import type { LayerBlob } from '../transactions/seal.js';

export interface Fault {
  message: string;
  /**
   * `damaged`: the object itself is beyond use. `incomplete`: it is sound, but lacks something beneath it. A function
   * mends the fault where it is, with the store's lock held. It gives false if it found nothing to do.
   */
  remedy: 'damaged' | 'incomplete' | (() => Promise<unknown>);
}

/** The fault that a step reports by failing with `DAMAGED`. */
async function faultOf(step: Promise<unknown>, remedy: Fault['remedy']): Promise<Fault[]> {
  return step.then(
    () => [],
    (error) =>
      isDamage(error) ? [{ message: problemOf(error).replace(/^layer \S+: /, ''), remedy }] : Promise.reject(error),
  );
}

/** Rebuilds an object's list of names from names/, which has only the current ones. Its former names are lost. */
async function rebuildNames(store: Store, { kind, id }: Key): Promise<void> {
  const names: string[] = [];
  for (const file of await readdir(store.path('names'))) {
    const entry = file.startsWith(`${kind}-`) ? await readIndex(store.path('names', file)) : undefined;
    if (entry?.id === id) names.push(entry.name);
  }
  await removeTree(join(store.directory(kind, id), NAMES_FILE));
  await store.replaceFile(join(store.directory(kind, id), NAMES_FILE), formatHistory(names));
}

async function attachmentFaults(store: Store, key: Key): Promise<Fault[]> {
  const directory = store.directory(key.kind, key.id);
  const discard = (path: string) => () => removeTree(path).then(() => store.sync(dirname(path)));
  const faults = await faultOf(history(store, key), () => rebuildNames(store, key));
  for (const name of key.kind === 'layer' ? [METADATA_FILE, 'config.json'] : [METADATA_FILE]) {
    const path = join(directory, name);
    const reading = readRecord(path, () => true);
    faults.push(...(await faultOf(reading, discard(path))));
  }
  const folders =
    key.kind === 'image'
      ? { manifest: DIGEST_FOLDERS.image as string, index: INDEX_FOLDER, 'record of signatures': SIGNATURE_FOLDER }
      : {};
  for (const [what, folder] of Object.entries(folders)) {
    for (const digest of await digestsOf(store, key, folder)) {
      const path = join(directory, folder, hexOf(digest));
      if (digestOf(await readFile(path)) !== digest)
        faults.push({ message: `its ${what} ${digest} has changed`, remedy: discard(path) });
    }
  }
  for (const path of key.kind === 'container' ? await snapshotPaths(store, key.id) : [])
    faults.push(...(await faultOf(readSnapshot(path), () => renameDamaged(store, path))));
  return faults;
}

async function ownFault(store: Store, key: Key, record: Records[ObjectKind]): Promise<string | undefined> {
  const directory = store.directory(key.kind, key.id);
  if (key.kind === 'layer') {
    const { id, parent, tar, provisional } = record as LayerRecord;
    if (tar && sealedId(parent === undefined ? undefined : { id: parent }, tar.digest) !== id)
      return 'its ID is not its chain ID';
    if (provisional) return (await import('../lazy/jobs.js')).faultOfJob(store, provisional);
    const { path, packed } = store.driver.content({ directory, sealed: tar !== undefined });
    return (await ifExists(stat(path)))?.isDirectory() === !packed ? undefined : 'its files are gone';
  }
  if (key.kind !== 'image') return undefined;
  const config = await ifExists(readFile(join(directory, 'config.json')));
  if (!config || hexOf(digestOf(config)) !== key.id) return 'its config is not the one that it came with';
  const { layer } = record as Records['image'];
  const present = layer !== undefined && (await existsAnywhere(store, { kind: 'layer', id: layer }));
  const top = present ? await unlessDamaged(resolveLayer(store, layer)) : undefined;
  const actual = chainOf(top)
    .flatMap((each) => each.record.tar?.digest ?? [])
    .reverse();
  const listed = diffIdsOf(parseStoredConfig(config, 'its config'), 'its config');
  const agree =
    listed.length === actual.length &&
    listed.every((digest, at) => digest === actual[at] || digest.startsWith('sha512:'));
  return agree || (layer !== undefined && !top) ? undefined : 'its layers are not those that its config lists';
}

/** With the store's lock held, so that no change is seen halfway. Reads only small files. */
export async function structuralFaults(store: Store, key: Key): Promise<Fault[]> {
  const unreadable = await faultOf(findRecord(store, key.kind, key.id), 'damaged');
  const record = unreadable.length === 0 ? await findRecord(store, key.kind, key.id) : undefined;
  if (!record) return unreadable;
  const own = await ownFault(store, key, record);
  if (own) return [{ message: own, remedy: 'damaged' }];
  const faults = await attachmentFaults(store, key);
  const { container } = record as LayerRecord;
  const owner: Key[] = key.kind === 'layer' && container ? [{ kind: 'container', id: container }] : [];
  for (const used of [...dependenciesOf(key.kind, record), ...owner]) {
    const { parent, parentStore } = record as LayerRecord;
    const from =
      parentStore !== undefined && used.id === parent ? ` from the additional store ${quote(parentStore)}` : '';
    if (!(await existsAnywhere(store, used)))
      faults.push({ message: `its ${used.kind} ${used.id} is missing${from}`, remedy: 'incomplete' });
  }
  for (const target of await targetsOf(store, key, record)) {
    const path = refPath(store, target, key);
    if (!(await ifExists(stat(path))))
      faults.push({ message: `${quote(path)} is missing`, remedy: () => addRefs(store, [path]) });
  }
  return faults;
}

async function dataFaults(store: Store, key: Key): Promise<Fault[]> {
  const faults: Fault[] = [];
  for (const name of await namesIn(dataFolder(store, key))) {
    const path = join(dataFolder(store, key), name);
    const gone = new OvermountError('NOT_FOUND', 'removed meanwhile');
    const verify = () =>
      drain(readItem(path, () => gone)).catch((error) => (error === gone ? undefined : Promise.reject(error)));
    // Checked again first, since someone may have written it anew.
    const discard = () =>
      verify().then(
        () => false,
        (error) => (isDamage(error) ? removeTree(path) : Promise.reject(error)),
      );
    faults.push(...(await faultOf(verify(), discard)));
  }
  return faults;
}

/** Reads everything, without the lock. A layer is blamed for its tree only if all beneath it is sound. */
export async function contentFaults(
  store: Store,
  key: Key,
  soundBeneath: boolean,
  task: TaskOptions,
): Promise<Fault[]> {
  const faults = await dataFaults(store, key);
  if (key.kind !== 'layer') return faults;
  // A lazy pull verifies its layers itself, and a check does not wait for that.
  if (chainOf(await unlessGone(resolveLayer(store, key.id))).some(({ provisional }) => provisional)) return faults;
  using lease = await unlessGone(Lease.take(store, key.id, task.signal));
  const tar = lease?.layer.record.tar;
  if (lease && !tar && (await store.driver.volumes?.isLost(lease.layer.directory)))
    faults.push({ message: 'its volume is gone', remedy: 'damaged' });
  if (!lease || !tar) return faults;
  for (const digest of await keptDigests(store, key.id)) {
    const discard = () => removeTree(keptPath(store, key.id, digest));
    faults.push(...(await faultOf(drain(readKept(store, key.id, digest), task.signal), discard)));
  }
  const chunks = track(
    layerTar(store, lease.layer, { ...task, limits: NO_LIMITS }),
    { phase: 'read', id: tar.digest, total: tar.size },
    task,
  );
  const verify = async (): Promise<void> => {
    const copy = soundBeneath ? await store.driver.verify(lease.layer, chunks, task.signal) : await drain(chunks);
    if (!copy) return;
    const remedy = async (): Promise<void> => {
      // In one step, so that nobody copies half of it. What a crash leaves in tmp/ is gc's.
      const scratch = store.temporaryPath();
      await ifExists(rename(copy.path, scratch));
      await removeTree(scratch);
    };
    faults.push({ message: copy.problem, remedy });
  };
  const damage = await faultOf(verify(), 'damaged');
  return [...faults, ...damage];
}

async function usedIds(store: Store, key: Key, kind: ObjectKind): Promise<string[]> {
  const ids: string[] = [];
  for (const target of (await readdir(store.path('refs'))).map(parseKey)) {
    if (target?.kind === kind && (await ifExists(stat(refPath(store, target, key))))) ids.push(target.id);
  }
  return ids;
}

/** Reads an open layer's spare copy of its settings. Undefined if that is damaged too, since a guess would misread its owners. */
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

/** With the lock held: rebuilds a damaged record, and returns what was wrong. A guess that fails its checks is not written. */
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

// The JSON lists of a containers/storage store, and its lock.
import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, OvermountError, systemCode, tolerate } from '../../common/errors.js';
import { isObject, type JsonObject, parseStoredJson } from '../../common/json.js';
import { quote } from '../../common/text.js';
import type { Mapping } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import type { IdRange } from '../../sys/process/user-namespace.js';

export type Item = JsonObject & { id: string };
type List = 'images' | 'layers' | 'containers' | 'volatile-layers' | 'volatile-containers';

const isHex = (value: unknown): value is string => typeof value === 'string' && /^[0-9a-f]{64}$/.test(value);
const listPath = (root: string, list: List): string =>
  join(root, `overlay-${list.replace('volatile-', '')}`, `${list}.json`);

/** podman holds the write lock while it adds or removes a layer's files. */
export function readLock(root: string, signal?: AbortSignal): Promise<Lock | undefined> {
  return ifExists(Lock.acquire(join(root, 'overlay-layers/layers.lock'), { fcntl: true, signal }));
}

/** Differs once a list of layers or images has been replaced. */
export async function versionOf(root: string): Promise<string> {
  const lists = ['layers', 'volatile-layers', 'images'] as const;
  const all = await Promise.all(lists.map((list) => ifExists(stat(listPath(root, list), { bigint: true }))));
  return all.map((stats) => `${stats?.ino} ${stats?.size} ${stats?.ctimeNs}`).join();
}

export async function readList(root: string, what: List): Promise<Item[]> {
  const path = listPath(root, what);
  const bytes = await ifExists(readFile(path));
  const list = (bytes?.length ? parseStoredJson(bytes, quote(path), 'INVALID_REPOSITORY') : undefined) ?? [];
  if (!Array.isArray(list)) throw new OvermountError('INVALID_REPOSITORY', `${quote(path)} is not a list`, { path });
  return list.filter((item) => isObject(item) && isHex(item.id));
}

export async function readLayers(root: string): Promise<Item[]> {
  // podman does not sync this list, so a crash can spoil it. Nearly all that it holds are containers' layers.
  const volatile = await readList(root, 'volatile-layers').catch((error) =>
    error.code === 'INVALID_REPOSITORY' || systemCode(error) === 'EACCES' ? [] : Promise.reject(error),
  );
  return [...(await readList(root, 'layers')), ...volatile];
}

async function mappingsIn(root: string, list: List): Promise<Mapping[]> {
  const path = listPath(root, list);
  const rangeOf = ({ container_id, host_id, size }: JsonObject): IdRange => {
    const range = { containerId: container_id, hostId: host_id, size };
    if (Object.values(range).every(Number.isInteger)) return range as IdRange;
    throw new OvermountError('INVALID_REPOSITORY', `${quote(path)} has a range of IDs that is not numbers`, { path });
  };
  const rangesIn = (map: unknown): IdRange[] => (Array.isArray(map) ? map.filter(isObject).map(rangeOf) : []);
  const items = (await readList(root, list).catch(tolerate('EACCES'))) ?? [];
  return items.map(({ uidmap, gidmap }) => ({ uidMap: rangesIn(uidmap), gidMap: rangesIn(gidmap) }));
}

/**
 * Those of its containers. A container made with `--rm` is in the volatile list, and with `transient_store` every
 * container is, under the runroot. A list that may not be read, as in another user's store, is of another pool.
 */
export async function readMappings(root: string, runRoot: string | undefined): Promise<Mapping[]> {
  const reads = [mappingsIn(root, 'containers'), mappingsIn(root, 'volatile-containers')];
  if (runRoot !== undefined) reads.push(mappingsIn(runRoot, 'volatile-containers'));
  return (await Promise.all(reads)).flat();
}

// The two lists of a containers/storage store, in our terms.

import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, isDigest } from '../../digest.js';
import type { Mapping } from '../../drivers/mapping.js';
import { ifExists, OvermountError, systemCode } from '../../errors.js';
import { isObject, type JsonObject, parseJson } from '../../json.js';
import { Lock } from '../../sys/lock.js';
import type { IdRange } from '../../sys/user-namespace.js';
import { quote } from '../../text.js';
import { type ImageRecord, type LayerRecord, sealedId } from '../records.js';

export interface PodmanLayer {
  record: LayerRecord;
  /** Its ID there, which is not the chain ID. */
  name: string;
  digests: unknown[];
  /** Its owners on disk are not those of its tar. */
  mapped: boolean;
}

export interface PodmanImage {
  record: ImageRecord;
  names: string[];
  digests: unknown[];
  config: string;
  manifests: string[];
}

export interface PodmanIndex {
  layer: Map<string, PodmanLayer>;
  image: Map<string, PodmanImage>;
}

const isHex = (value: unknown): value is string => typeof value === 'string' && /^[0-9a-f]{64}$/.test(value);
const stringsIn = (value: unknown): string[] =>
  Array.isArray(value) ? value.filter((each) => typeof each === 'string') : [];
const listPath = (root: string, what: string): string => join(root, `overlay-${what}`, `${what}.json`);

/** podman holds the write lock while it adds or removes a layer's files. */
export function readLock(root: string, signal?: AbortSignal): Promise<Lock | undefined> {
  return ifExists(Lock.acquire(join(root, 'overlay-layers/layers.lock'), { fcntl: true, signal }));
}

/** Differs once either list has been replaced. */
export async function versionOf(root: string): Promise<string> {
  const both = await Promise.all(
    ['layers', 'images'].map((what) => ifExists(stat(listPath(root, what), { bigint: true }))),
  );
  return both.map((stats) => `${stats?.ino} ${stats?.size} ${stats?.ctimeNs}`).join();
}

async function readList(root: string, what: string): Promise<(JsonObject & { id: string })[]> {
  const path = listPath(root, what);
  const bytes = await ifExists(readFile(path));
  const list = (bytes?.length ? parseJson(bytes, quote(path), 'INVALID_REPOSITORY') : undefined) ?? [];
  if (!Array.isArray(list)) throw new OvermountError('INVALID_REPOSITORY', `${quote(path)} is not a list`, { path });
  return list.filter((item) => isObject(item) && isHex(item.id));
}

/** By podman's IDs. One that is unfinished, or is a container's and so has no digest, is left out with all above it. */
function layersOf(items: (JsonObject & { id: string })[]): Map<unknown, PodmanLayer> {
  const children = new Map<unknown, typeof items>();
  for (const item of items)
    children.set(item.parent || undefined, [...(children.get(item.parent || undefined) ?? []), item]);
  const layers = new Map<unknown, PodmanLayer>();
  const pending = [...(children.get(undefined) ?? [])];
  for (const item of pending) {
    const [digest, size] = [item['diff-digest'], item['diff-size'] ?? 0];
    const isUnfinished = isObject(item.flags) && item.flags.incomplete;
    if (!isDigest(digest) || !Number.isInteger(size) || isUnfinished || layers.has(item.id)) continue;
    const parent = layers.get(item.parent)?.record;
    const tar = { digest: digest as Digest, size: size as number };
    layers.set(item.id, {
      record: { id: sealedId(parent, tar.digest), parent: parent?.id, tar, created: `${item.created}` },
      name: item.id,
      digests: [digest, item['compressed-diff-digest']],
      mapped: [item.uidmap, item.gidmap].some((map) => Array.isArray(map) && map.length > 0),
    });
    pending.push(...(children.get(item.id) ?? []));
  }
  return layers;
}

function imageOf(
  root: string,
  item: JsonObject & { id: string },
  layer: PodmanLayer | undefined,
): PodmanImage | undefined {
  const keys = stringsIn(item['big-data-names']);
  // A manifest list is kept as an image with no config.
  if (!keys.includes(`sha256:${item.id}`) || (item.layer && !layer)) return undefined;
  const pathOf = (key: string): string =>
    join(root, 'overlay-images', item.id, key === 'manifest' ? key : `=${Buffer.from(key).toString('base64')}`);
  const manifests = keys.filter((key) => /^manifest(-sha\d+:[0-9a-f]+)?$/.test(key));
  const digests = isObject(item['big-data-digests']) ? item['big-data-digests'] : {};
  return {
    record: { id: item.id, layer: layer?.record.id, created: `${item.created}` },
    names: stringsIn(item.names),
    digests: [item.digest, ...manifests.map((key) => digests[key])],
    config: pathOf(`sha256:${item.id}`),
    manifests: manifests.map(pathOf),
  };
}

export async function readIndex(root: string): Promise<PodmanIndex> {
  // No lock: podman replaces each list whole, and marks a layer that is unfinished. Waiting here would hold up our store.
  const layers = layersOf(await readList(root, 'layers'));
  const images = (await readList(root, 'images')).flatMap((item) => imageOf(root, item, layers.get(item.layer)) ?? []);
  // Where it has a layer twice, the copy with the tar's own owners wins.
  const best = [...layers.values()].sort((a, b) => Number(b.mapped) - Number(a.mapped));
  return {
    layer: new Map(best.map((layer) => [layer.record.id, layer])),
    image: new Map(images.map((image) => [image.record.id, image])),
  };
}

/** Those of its containers. Where they may not be read, as in another user's store, they are of another pool. */
export async function readMappings(root: string): Promise<Mapping[]> {
  const rangesIn = (map: unknown): IdRange[] =>
    (Array.isArray(map) ? map.filter(isObject) : [])
      .map(({ container_id, host_id, size }) => ({ containerId: container_id, hostId: host_id, size }))
      .filter((range): range is IdRange => Object.values(range).every(Number.isInteger));
  const containers = await readList(root, 'containers').catch((error) =>
    systemCode(error) === 'EACCES' ? [] : Promise.reject(error),
  );
  return containers.map(({ uidmap, gidmap }) => ({ uidMap: rangesIn(uidmap), gidMap: rangesIn(gidmap) }));
}

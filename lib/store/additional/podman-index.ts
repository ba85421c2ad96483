// The layers and images of a containers/storage store, in our terms.

import { lstat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, isDigest } from '../../common/digest.js';
import { ifExists, systemCode } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { type ImageRecord, type LayerRecord, sealedId } from '../records/records.js';
import type { LeftOut } from './additional-store.js';
import { type Item, readLayers, readList } from './podman-lists.js';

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
  leftOut: LeftOut[];
}

/** By podman's IDs: each layer, or why it cannot be used. */
type Layers = Map<unknown, PodmanLayer | string>;

const stringsIn = (value: unknown): string[] =>
  Array.isArray(value) ? value.filter((each) => typeof each === 'string') : [];

async function defectOf(root: string, item: Item): Promise<string | undefined> {
  const size = item['diff-size'] ?? 0;
  if (isObject(item.flags) && item.flags.incomplete) return 'is unfinished';
  try {
    // Its diff/ then holds contents by their digests, and only an EROFS image has the tree.
    if (await ifExists(lstat(join(root, 'overlay', item.id, 'composefs-data')))) return 'is stored for composefs';
  } catch (error) {
    if (systemCode(error) !== 'EACCES') throw error;
    return 'may not be read by this user';
  }
  const isKnown = isDigest(item['diff-digest']) && Number.isInteger(size) && (size as number) >= 0;
  return isKnown ? undefined : 'has no recorded digest and size, as after a partial pull';
}

/** A layer's flaw is also that of all above it. Those whose parent is not listed are not in the result. */
async function layersOf(root: string, items: Item[]): Promise<Layers> {
  const defects = new Map(await Promise.all(items.map(async (item) => [item, await defectOf(root, item)] as const)));
  const children = new Map<unknown, Item[]>();
  for (const item of items) {
    const parent = item.parent || undefined;
    if (!children.get(parent)?.push(item)) children.set(parent, [item]);
  }
  const layers: Layers = new Map();
  const pending = [...(children.get(undefined) ?? [])];
  for (const item of pending) {
    if (layers.has(item.id)) continue;
    pending.push(...(children.get(item.id) ?? []));
    const [parent, defect] = [layers.get(item.parent), defects.get(item)];
    if (typeof parent === 'string') layers.set(item.id, parent);
    else layers.set(item.id, defect ? `its layer ${item.id.slice(0, 12)} ${defect}` : layerOf(item, parent?.record));
  }
  return layers;
}

function layerOf(item: Item, parent: LayerRecord | undefined): PodmanLayer {
  const tar = { digest: item['diff-digest'] as Digest, size: (item['diff-size'] ?? 0) as number };
  return {
    record: { id: sealedId(parent, tar.digest), parent: parent?.id, tar, created: `${item.created}` },
    name: item.id,
    digests: [tar.digest, item['compressed-diff-digest']],
    mapped: [item.uidmap, item.gidmap].some((map) => Array.isArray(map) && map.length > 0),
  };
}

/** The image, or why it cannot be used. */
function imageOf(root: string, item: Item, layers: Layers): PodmanImage | string {
  const keys = stringsIn(item['big-data-names']);
  const layer = item.layer ? (layers.get(item.layer) ?? 'one of its layers is not in that store') : undefined;
  if (typeof layer === 'string') return layer;
  if (!keys.includes(`sha256:${item.id}`))
    return layer ? 'its ID is not the digest of a config that it has' : 'it is a manifest list, or has no config';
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
  // It adds an image after its layers, so they are read in the other order.
  const items = await readList(root, 'images');
  const layers = await layersOf(root, await readLayers(root));
  // Where it has a layer twice, the copy with the tar's own owners wins.
  const best = [...layers.values()]
    .filter((layer) => typeof layer !== 'string')
    .sort((a, b) => Number(b.mapped) - Number(a.mapped));
  const index: PodmanIndex = {
    layer: new Map(best.map((layer) => [layer.record.id, layer])),
    image: new Map(),
    leftOut: [],
  };
  for (const item of items) {
    const image = imageOf(root, item, layers);
    if (typeof image === 'string') index.leftOut.push({ id: item.id, names: stringsIn(item.names), reason: image });
    else index.image.set(item.id, image);
  }
  return index;
}

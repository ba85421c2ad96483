// Reads the overlay store of podman, buildah or CRI-O: its JSON lists, and its layers and images in our terms.
import { lstat, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Markers } from '../../archive/whiteout.js';
import { type Digest, isDigest } from '../../common/digest.js';
import { ifExists, OvermountError, systemCode, tolerate } from '../../common/errors.js';
import { isObject, type JsonObject, parseStoredJson } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { type Mapping, OVERRIDE_XATTR } from '../../drivers/index.js';
import { Lock } from '../../sys/files/lock.js';
import { listXattrs } from '../../sys/files/xattr.js';
import { inUserNamespace } from '../../sys/process/process.js';
import { type IdRange, ownIdRanges } from '../../sys/process/user-namespace.js';
import { type ImageRecord, type LayerRecord, type Records, sealedId } from '../records/records.js';
import type { ObjectKind } from '../records/schema.js';
import type { AdditionalStore, LeftOut } from './additional-store.js';
import { replayTarSplit } from './tar-split.js';

type Item = JsonObject & { id: string };
type List = 'images' | 'layers' | 'containers' | 'volatile-layers' | 'volatile-containers';

const isHex = (value: unknown): value is string => typeof value === 'string' && /^[0-9a-f]{64}$/.test(value);
const listPath = (root: string, list: List): string =>
  join(root, `overlay-${list.replace('volatile-', '')}`, `${list}.json`);

/** podman holds the write lock while it adds or removes a layer's files. */
function readLock(root: string, signal?: AbortSignal): Promise<Lock | undefined> {
  return ifExists(Lock.acquire(join(root, 'overlay-layers/layers.lock'), { fcntl: true, signal }));
}

/** Returns a stamp that changes whenever a list of layers or images is replaced. */
async function versionOf(root: string): Promise<string> {
  const lists = ['layers', 'volatile-layers', 'images'] as const;
  const all = await Promise.all(lists.map((list) => ifExists(stat(listPath(root, list), { bigint: true }))));
  return all.map((stats) => `${stats?.ino} ${stats?.size} ${stats?.ctimeNs}`).join();
}

async function readList(root: string, what: List): Promise<Item[]> {
  const path = listPath(root, what);
  const bytes = await ifExists(readFile(path));
  const list = (bytes?.length ? parseStoredJson(bytes, quote(path), 'INVALID_REPOSITORY') : undefined) ?? [];
  if (!Array.isArray(list)) throw new OvermountError('INVALID_REPOSITORY', `${quote(path)} is not a list`, { path });
  return list.filter((item) => isObject(item) && isHex(item.id));
}

async function readLayers(root: string): Promise<Item[]> {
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
 * Reads its containers' ID mappings. A container made with `--rm` is in the volatile list, and with `transient_store`
 * every container is, under the runroot. A list that may not be read belongs to another user, whose IDs are not ours.
 */
async function readMappings(root: string, runRoot: string | undefined): Promise<Mapping[]> {
  const reads = [mappingsIn(root, 'containers'), mappingsIn(root, 'volatile-containers')];
  if (runRoot !== undefined) reads.push(mappingsIn(runRoot, 'volatile-containers'));
  return (await Promise.all(reads)).flat();
}

interface PodmanLayer {
  record: LayerRecord;
  /** Its ID there, which is not the chain ID. */
  name: string;
  digests: unknown[];
  /** Its owners on disk are not those of its tar. */
  mapped: boolean;
}

interface PodmanImage {
  record: ImageRecord;
  names: string[];
  digests: unknown[];
  config: string;
  manifests: string[];
}

interface PodmanIndex {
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

async function readIndex(root: string): Promise<PodmanIndex> {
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

/** How its layers mark whiteouts. Undefined where this process would misread those, or the files' owners. */
async function markersOf(root: string): Promise<Markers | undefined> {
  if ((await stat(root)).uid !== 0) return undefined;
  const isRootless = !ownIdRanges('uid').some(({ containerId, hostId }) => containerId === 0 && hostId === 0);
  if (!isRootless && inUserNamespace()) return undefined;
  const program = await ifExists(readFile(join(root, 'overlay/.has-mount-program'), 'latin1'));
  return program?.trim() === 'true' ? 'files' : isRootless ? 'user' : 'trusted';
}

export function podmanStore(
  root: string,
  runRoot: string | undefined,
  report: (image: LeftOut) => void,
): AdditionalStore {
  let known: { version: string; index: PodmanIndex } | undefined;
  async function current(): Promise<PodmanIndex> {
    const version = await versionOf(root);
    if (known?.version === version) return known.index;
    const index = await readIndex(root);
    known = { version, index };
    for (const image of index.leftOut) report(image);
    return index;
  }
  const all = async (kind: ObjectKind): Promise<Map<string, PodmanLayer | PodmanImage>> =>
    kind === 'container' ? new Map() : (await current())[kind];
  const images = async (kind: ObjectKind): Promise<PodmanImage[]> =>
    kind === 'image' ? [...(await current()).image.values()] : [];
  return {
    path: root,
    ids: async (kind) => [...(await all(kind)).keys()],
    record: async <K extends ObjectKind>(kind: K, id: string) =>
      (await all(kind)).get(id)?.record as Records[K] | undefined,
    names: async ({ kind, id }) => (kind === 'image' && (await current()).image.get(id)?.names) || [],
    owner: async (kind, name) => (await images(kind)).find(({ names }) => names.includes(name))?.record.id,
    byDigest: async (kind, digest) =>
      [...(await all(kind)).values()].flatMap(({ digests, record }) => (digests.includes(digest) ? record.id : [])),
    documents: async (id) => (await current()).image.get(id),
    directory: () => undefined,
    mappings: () => readMappings(root, runRoot),
    lock: (_id, signal) => readLock(root, signal),
    async foreign(id) {
      const layer = (await current()).layer.get(id);
      if (!layer) return undefined;
      const path = join(root, 'overlay', layer.name, 'diff');
      const masked = (await ifExists((async () => listXattrs(path))()))?.includes(OVERRIDE_XATTR);
      const format = masked ? 'files' : await markersOf(root);
      return {
        store: root,
        tar: () => replayTarSplit(join(root, 'overlay-layers', `${layer.name}.tar-split.gz`), path),
        lowerDir: format && !layer.mapped ? { path, format, masked } : undefined,
      };
    },
  };
}

// The overlay store of podman, buildah or CRI-O.

import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Markers } from '../../archive/whiteout.js';
import { ifExists } from '../../common/errors.js';
import { OVERRIDE_XATTR } from '../../drivers/index.js';
import { listXattrs } from '../../sys/files/xattr.js';
import { inUserNamespace } from '../../sys/process/process.js';
import { ownIdRanges } from '../../sys/process/user-namespace.js';
import type { Records } from '../records/records.js';
import type { ObjectKind } from '../records/schema.js';
import type { AdditionalStore, LeftOut } from './additional-store.js';
import { type PodmanImage, type PodmanIndex, type PodmanLayer, readIndex } from './podman-index.js';
import { readLock, readMappings, versionOf } from './podman-lists.js';
import { replayTarSplit } from './tar-split.js';

/** Undefined where this process would misread its owners or its markers. */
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

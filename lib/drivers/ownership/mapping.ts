// A container's IDs and the host's. Sealed layers keep the first kind, and a mapping is applied when they are mounted.

import type { MapMetadata } from '../../archive/copy/clone.js';
import { IdMap, type IdMapOptions } from '../../archive/ownership/id-map.js';
import type { Decode } from '../../archive/view/view.js';
import { digestOf, hexOf } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import type { Xattrs } from '../../sys/files/file-metadata.js';
import { hasCapability } from '../../sys/process/process.js';
import { ALL_IDS, type IdRange, ownIdRanges } from '../../sys/process/user-namespace.js';

/** Each list is sorted, and has a range. */
export interface Mapping {
  uidMap: readonly IdRange[];
  gidMap: readonly IdRange[];
}

const CAPABILITY = 'security.capability';

/** The IDs that this process can give to files, each as itself. */
export function usableIds(kind: 'uid' | 'gid'): IdRange[] {
  const ranges = hasCapability('CHOWN') ? ownIdRanges(kind) : [{ containerId: 0, size: 1 }];
  const joined: IdRange[] = [];
  for (const { containerId, size } of ranges.toSorted((a, b) => a.containerId - b.containerId)) {
    const last = joined.at(-1);
    if (last && last.containerId + last.size === containerId) last.size += size;
    else joined.push({ containerId, hostId: containerId, size });
  }
  return joined;
}

/** Undefined if nothing is mapped. A list that is left out is the same as the other, and an empty one maps nothing. */
export function expectMapping(asked: IdMapOptions): Mapping | undefined {
  // Alone first, so that an error names the list that was given.
  if (!new IdMap(asked, 'to-host').active) return undefined;
  const options = { uidMap: asked.uidMap ?? asked.gidMap, gidMap: asked.gidMap ?? asked.uidMap };
  const [uidMap, gidMap] = (['uid', 'gid'] as const).map((kind) => {
    const usable = usableIds(kind);
    const given = options[`${kind}Map`]?.length ? (options[`${kind}Map`] as IdRange[]) : usable;
    for (const { hostId, size } of given) {
      if (usable.some((each) => hostId >= each.hostId && hostId + size <= each.hostId + each.size)) continue;
      const problem = `the ${kind} map has ${hostId} to ${hostId + size - 1}, which this process cannot give to files`;
      throw new OvermountError('UNMAPPED_ID', `${problem}; run as root, or map to IDs of its user namespace`);
    }
    if (!given.some(({ containerId }) => containerId === 0)) {
      throw new OvermountError('UNMAPPED_ID', `the ${kind} map must have a range for 0, which owns a container's root`);
    }
    const plain = given.map(({ containerId, hostId, size }) => ({ containerId, hostId, size }));
    return plain.sort((a, b) => a.containerId - b.containerId);
  });
  return { uidMap, gidMap } as Mapping;
}

/** Equal for equal mappings, and safe as a file's name. */
export function keyOf(mapping: Mapping | undefined): string {
  const numbers = (ranges: readonly IdRange[] = ALL_IDS) =>
    ranges.map((each) => [each.containerId, each.hostId, each.size]);
  return hexOf(digestOf(JSON.stringify([numbers(mapping?.uidMap), numbers(mapping?.gidMap)]))).slice(0, 16);
}

/** The mapping as it applies on disk. A user who cannot chown files stands for root, as inside `unshare`. */
export function onDisk(mapping: Mapping | undefined): Mapping | undefined {
  if (mapping || process.geteuid?.() === 0 || hasCapability('CHOWN')) return mapping;
  const asRoot = (hostId = 0): IdRange[] => [{ containerId: 0, hostId, size: 1 }];
  return { uidMap: asRoot(process.geteuid?.()), gidMap: asRoot(process.getegid?.()) };
}

/** A capability of version 2 holds for any root. One of version 3 names the root that it holds for. */
function withCapability(xattrs: Xattrs, version: 2 | 3): Xattrs {
  const value = xattrs.get(CAPABILITY);
  const fits = version === 3 ? value?.length === 20 : value?.length === 24 && value.readUInt32LE(20) === 0;
  if (!value || !fits) return xattrs;
  const changed = Buffer.concat([value], version === 3 ? 24 : 20);
  changed[3] = version;
  return new Map(xattrs).set(CAPABILITY, changed);
}

function atPath<T>(path: string, body: () => T): T {
  try {
    return body();
  } catch (error) {
    throw inContext(error, quote(`/${path}`), { path });
  }
}

/** From a container's IDs to the host's. */
export function toHost(mapping: Mapping | undefined): MapMetadata {
  if (!mapping) return (file) => file;
  const ids = new IdMap(mapping, 'to-host');
  return (file, path) =>
    atPath(path, () => ({
      ...file,
      ...ids.owner(file),
      xattrs: ids.xattrs({ ...file, xattrs: withCapability(file.xattrs, 3) }),
    }));
}

/** From the host's IDs to a container's. Files of the host's root belong to the container's root. */
export function toContainer(mapping: Mapping | undefined): Decode | undefined {
  if (!mapping) return undefined;
  const ids = new IdMap(mapping, 'to-container');
  const root = new IdMap(mapping, 'to-host').owner({ uid: 0, gid: 0 });
  const [uid, gid] = (['uid', 'gid'] as const).map((kind) =>
    mapping[`${kind}Map`].some(({ hostId }) => hostId === 0) ? 0 : root[kind],
  ) as [number, number];
  return (info, path) =>
    atPath(path, () => {
      Object.assign(info, ids.owner({ uid: info.uid || uid, gid: info.gid || gid }));
      info.xattrs = withCapability(ids.xattrs(info), 2);
    });
}

/** Validates a mapping that was read from a record. */
export function isMapping(value: unknown): value is Mapping {
  const isRanges = (ranges: unknown): boolean =>
    Array.isArray(ranges) &&
    ranges.every((range) => [range?.containerId, range?.hostId, range?.size].every(Number.isInteger));
  return isObject(value) && isRanges(value.uidMap) && isRanges(value.gidMap);
}

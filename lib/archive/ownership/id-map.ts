import { OvermountError } from '../../common/errors.js';
import { expectInteger, wrongArgument } from '../../common/expect.js';
import { type FileMetadata, MAX_ID } from '../../sys/files/file-metadata.js';
import type { IdRange } from '../../sys/process/user-namespace.js';
import { TAGS } from './acl.js';

/** A user and a group, by number. */
export interface Owner {
  /** The user ID. */
  uid: number;
  /** The group ID. */
  gid: number;
}

/** The options that map the IDs of an archive or a container to this machine's. */
export interface IdMapOptions {
  /**
   * How user IDs map to this machine's. An ID outside every range is an error. By default, and with an empty map, IDs
   * stay as they are.
   */
  uidMap?: readonly IdRange[];
  /** How group IDs map to this machine's, with the same rules and default as `uidMap`. */
  gidMap?: readonly IdRange[];
}

export function expectOwner(name: string, owner: Owner): Owner {
  return {
    uid: expectInteger(`${name}.uid`, owner?.uid, MAX_ID),
    gid: expectInteger(`${name}.gid`, owner.gid, MAX_ID),
  };
}

type Side = 'containerId' | 'hostId';

function mapper(kind: 'uid' | 'gid', ranges: readonly IdRange[], from: Side, to: Side): (id: number) => number {
  const name = `options.${kind}Map`;
  if (!Array.isArray(ranges as unknown)) throw wrongArgument(name, 'an array of ranges', ranges);
  for (const [index, range] of ranges.entries()) {
    const size = expectInteger(`${name}[${index}].size`, range?.size, MAX_ID + 1, 1);
    for (const side of [from, to]) {
      const start = expectInteger(`${name}[${index}].${side}`, range[side], MAX_ID + 1 - size);
      const overlaps = ranges
        .slice(0, index)
        .some((other) => start < other[side] + other.size && other[side] < start + size);
      if (overlaps) throw wrongArgument(name, 'ranges that do not overlap', range);
    }
  }
  return (id) => {
    if (ranges.length === 0) return id;
    const range = ranges.find((candidate) => id >= candidate[from] && id < candidate[from] + candidate.size);
    if (!range) throw new OvermountError('UNMAPPED_ID', `${kind} ${id} is outside every range of the ${kind} map`);
    return range[to] + id - range[from];
  };
}

/** Translates IDs between an archive and the disk, in one direction. */
export class IdMap {
  /** Whether there is any range at all. */
  readonly active: boolean;
  readonly #uid: (id: number) => number;
  readonly #gid: (id: number) => number;

  constructor({ uidMap = [], gidMap = [] }: IdMapOptions, direction: 'to-host' | 'to-container') {
    const [from, to]: [Side, Side] = direction === 'to-host' ? ['containerId', 'hostId'] : ['hostId', 'containerId'];
    this.#uid = mapper('uid', uidMap, from, to);
    this.#gid = mapper('gid', gidMap, from, to);
    this.active = uidMap.length + gidMap.length > 0;
  }

  owner({ uid, gid }: Owner): Owner {
    return { uid: this.#uid(uid), gid: this.#gid(gid) };
  }

  /** ACLs and namespaced capabilities hold IDs too. */
  xattrs({ xattrs }: FileMetadata): FileMetadata['xattrs'] {
    if (!this.active || xattrs.size === 0) return xattrs;
    return new Map([...xattrs].map(([name, value]) => [name, this.#xattr(name, Buffer.from(value))]));
  }

  #xattr(name: string, value: Buffer): Buffer {
    for (const [at, kind] of idsIn(name, value))
      value.writeUInt32LE((kind === 'uid' ? this.#uid : this.#gid)(value.readUInt32LE(at)), at);
    return value;
  }
}

/** The offsets of the IDs in an xattr's value. */
export function* idsIn(name: string, value: Buffer): Generator<[at: number, kind: 'uid' | 'gid']> {
  const NAMESPACED_CAPABILITY_BYTES = 24;
  if (name === 'security.capability' && value.length === NAMESPACED_CAPABILITY_BYTES) yield [20, 'uid'];
  if (!name.startsWith('system.posix_acl_')) return;
  for (let at = 4; at + 8 <= value.length; at += 8) {
    if (value.readUInt16LE(at) === TAGS.user) yield [at + 4, 'uid'];
    if (value.readUInt16LE(at) === TAGS.group) yield [at + 4, 'gid'];
  }
}

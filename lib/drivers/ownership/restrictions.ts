// What a process with less than full privilege can make of a layer. The layer's tar stays whole either way.

import type { Restrictions } from '../../archive/extract/applier.js';
import { applyTar, type ExtractOptions } from '../../archive/extract/extract.js';
import { ACCESS_ACL, groupBits } from '../../archive/ownership/acl.js';
import { IdMap } from '../../archive/ownership/id-map.js';
import { OvermountError } from '../../common/errors.js';
import type { Chunks } from '../../common/source.js';
import { filterXattrs, MAX_ID } from '../../sys/files/file-metadata.js';
import { hasCapability, inUserNamespace } from '../../sys/process/process.js';
import { makeEntry } from '../../tar/encode.js';
import type { Entry } from '../../tar/entry.js';
import type { DriverContext } from '../driver.js';
import type { OverlayOptions } from '../options.js';
import { type Mapping, onDisk, toHost, usableIds } from './mapping.js';
import { isMaskable, isShared } from './mask.js';

const ownIds = (): Mapping => ({ uidMap: usableIds('uid'), gidMap: usableIds('gid') });
const isAll = (ids: Mapping): boolean => Object.values(ids).every(([first]) => first?.size === MAX_ID + 1);

/** The IDs that this process can give to files. Undefined for all. */
export const idsOfProcess = (): Mapping | undefined => [ownIds()].find((ids) => !isAll(ids));

/** What this process cannot make of a layer's entries. */
export function lacksOfProcess(): string[] {
  const able = {
    devices: hasCapability('MKNOD') && !inUserNamespace(),
    capabilities: hasCapability('SETFCAP'),
    'trusted-xattrs': hasCapability('SYS_ADMIN') && !inUserNamespace(),
    'unreadable-files': hasCapability('DAC_OVERRIDE'),
  };
  return Object.entries(able).flatMap(([name, can]) => (can ? [] : name));
}

function noSuchOwner({ message }: OvermountError): never {
  const ways = 'run under "overmount unshare" with a range in /etc/subuid and /etc/subgid, or set ignore_chown_errors';
  const id = message.replace(/ is outside.*/, '');
  throw new OvermountError('UNMAPPED_ID', `this process cannot give a file to ${id}; ${ways}`);
}

/**
 * Undefined where anything can be made. It goes by what the repository's maker lacked, not by this process, so that
 * all its trees agree: one with less privilege fails where it matters, and one with more makes no use of it.
 */
export function restrictionsFor(
  { lacks, ids: ofMaker }: Pick<DriverContext, 'lacks' | 'ids'>,
  { ignoreChownErrors, forceMask }: Pick<OverlayOptions, 'ignoreChownErrors' | 'forceMask'>,
): Restrictions | undefined {
  // Where another owner is an error, no tree can come out otherwise, so IDs that were gained since may be used.
  const squashes = ignoreChownErrors || forceMask !== undefined;
  const usable = (squashes && ofMaker) || ownIds();
  // In a store that others can read, these would work for any user of the host.
  const devices = !lacks.includes('devices') && !isShared(forceMask);
  const capabilities = !lacks.includes('capabilities') && !isShared(forceMask);
  const [trusted, readsAll] = [!lacks.includes('trusted-xattrs'), !lacks.includes('unreadable-files')];
  if (devices && capabilities && trusted && readsAll && isAll(usable) && forceMask === undefined) return undefined;

  const ids = new IdMap(usable, 'to-host');
  /** Gives `instead` for an ID that this process cannot use, if such IDs are to be ignored. */
  function squash<T>(attempt: () => T, instead: T): T {
    try {
      return attempt();
    } catch (error) {
      return squashes ? instead : noSuchOwner(error as OvermountError);
    }
  }
  const isPossible = (name: string): boolean =>
    name === 'security.capability'
      ? capabilities
      : name.startsWith('system.')
        ? forceMask === undefined
        : trusted || name.startsWith('user.');
  return {
    devices,
    edit(entry) {
      if (forceMask === undefined || !isMaskable(entry)) {
        entry.uid = squash(() => ids.owner({ uid: entry.uid, gid: 0 }).uid, 0);
        entry.gid = squash(() => ids.owner({ uid: 0, gid: entry.gid }).gid, 0);
      }
      // ACLs and capabilities hold IDs too.
      const hasOwners = (name: string): boolean =>
        squash(() => !!ids.xattrs({ ...entry, xattrs: filterXattrs(entry.xattrs, (each) => each === name) }), false);
      const xattrs = filterXattrs(entry.xattrs, (name) => isPossible(name) && hasOwners(name));
      // Without its ACL, the ACL's mask would become the group's own rights.
      const group = entry.xattrs.has(ACCESS_ACL) && !xattrs.has(ACCESS_ACL) ? groupBits(entry, false) : undefined;
      if (group !== undefined) entry.mode = (entry.mode & ~0o070) | group;
      entry.xattrs = xattrs;
      // It could be neither copied nor compared.
      if (!readsAll) entry.mode |= entry.type === 'directory' ? 0o500 : entry.type === 'file' ? 0o400 : 0;
    },
  };
}

interface ApplyMode {
  restrictions: Restrictions | undefined;
  mapping: Mapping | undefined;
  /** With false, it is an ordinary tar, whose whiteouts are files. */
  layer?: boolean;
  /** Sees each entry first, with the container's IDs. */
  edit?: ((entry: Entry) => void) | undefined;
}

/** Applies an uncompressed tar to a whole tree whose owners are mapped. */
export async function applyMapped(
  tar: Chunks,
  tree: string,
  { restrictions, mapping, layer = true, edit: first }: ApplyMode,
  options: ExtractOptions,
): Promise<void> {
  const mapMetadata = toHost(onDisk(mapping));
  const edit = (entry: Entry): void => {
    first?.(entry);
    restrictions?.edit(entry);
    Object.assign(entry, mapMetadata(entry, entry.path));
  };
  const implied = makeEntry({ path: '', type: 'directory', ...options.implied?.owner });
  restrictions?.edit(implied);
  const { uid, gid } = mapMetadata(implied, options.into ?? '');
  const settings = { ...options, preserve: true, implied: { owner: { uid, gid } } };
  await applyTar(tar, tree, settings, {
    layer,
    create: false,
    restrictions: { devices: restrictions?.devices ?? true, edit },
  });
}

// What an entry must give up, or is held to, where there is no addon.
import { OvermountError } from '../../common/errors.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { IS_LINUX, IS_WINDOWS } from '../../sys/portable/host.js';
import { ACCESS_ACL, groupBits } from '../ownership/acl.js';
import type { Restrictions } from './applier.js';

interface Settings {
  limits: Limits;
  /** Whether the call gives entries their owners. */
  owners: boolean;
  implied(): { uid?: number };
}

export function portableRestrictions({ limits, owners, implied }: Settings): Restrictions {
  if (IS_WINDOWS && (owners || implied().uid !== undefined)) {
    const problem = 'Windows has no numeric owners, so it cannot take the options preserve, owner, uidMap or gidMap';
    throw new OvermountError('UNSUPPORTED', problem);
  }
  let size = 0;
  return {
    devices: false,
    edit(entry) {
      // The executor reports the ACL as left out. Its mask must not stay behind as the group's rights.
      if (entry.xattrs.has(ACCESS_ACL))
        entry.mode = (entry.mode & ~0o070) | (groupBits(entry, false) ?? entry.mode & 0o070);
      // NTFS, FAT and HFS+ give a hole real blocks, so a tiny archive could fill the disk.
      size += entry.size;
      if (!IS_LINUX) checkLimit(limits, 'bytes', size, 'the size of the files with their holes');
    },
  };
}

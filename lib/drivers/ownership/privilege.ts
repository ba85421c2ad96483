import { OvermountError } from '../../common/errors.js';
import { hasCapability, inUserNamespace, isRoot } from '../../sys/process/process.js';

/** Whether the owners of files mean something else to this process than to the host's root. */
export const isRootless = (): boolean => inUserNamespace() || !(isRoot() || hasCapability('CHOWN'));

/** To the host's root, the files of a rootless repository show the wrong owners, and the other way round. */
export function requireSameOwners(rootless: boolean): void {
  if (!rootless && inUserNamespace()) {
    const problem = "this repository was made by the host's root, and a user namespace would misread its owners";
    throw new OvermountError('PRIVILEGE_REQUIRED', `${problem}; use it as root, outside a user namespace`);
  }
  if (!rootless || isRootless()) return;
  const problem = "this repository was made without the host's root, who would misread the owners of its files";
  throw new OvermountError(
    'PRIVILEGE_REQUIRED',
    `${problem}; use it as the user who made it, or under "overmount unshare"`,
  );
}

/** Without the capability `trusted.*` xattrs are invisible, so even reading a layer would go wrong, and silently. */
export function requirePrivilege(driver: string, rootless: boolean): void {
  requireSameOwners(rootless);
  if (hasCapability('SYS_ADMIN')) return;
  const lack = 'CAP_SYS_ADMIN: run as root or under "overmount unshare", give the container --cap-add SYS_ADMIN';
  const others = 'use a repository with --driver vfs, which copies, or --driver virtual, which cannot mount';
  throw new OvermountError('PRIVILEGE_REQUIRED', `the ${driver} driver needs ${lack}, or ${others}`);
}

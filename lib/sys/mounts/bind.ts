// Bind mounts that are read-only or ID-mapped from their first moment. They need Linux 5.12.
import { encodeName } from '../../common/text.js';
import { addon, awaitNative } from '../addon.js';
import { Handle } from '../files/handle.js';
import { formatIdRanges, type IdRange } from '../process/user-namespace.js';
import { MountFlags } from './mount-calls.js';

/** A user namespace with no process in it, for `bindReadOnly`. */
export async function createUserNamespace(uids: readonly IdRange[], gids: readonly IdRange[]): Promise<Handle> {
  const [uidMap, gidMap] = [Buffer.from(formatIdRanges(uids)), Buffer.from(formatIdRanges(gids))];
  return new Handle(await awaitNative(() => addon.createUserNamespace(uidMap, gidMap)), 'a user namespace');
}

/** With `namespace`, an ID on the disk is shown as the one that it stands for outside that namespace. */
export function bindReadOnly(source: string, target: string, namespace?: Handle): Promise<void> {
  return awaitNative(() => addon.bind(encodeName(source), encodeName(target), MountFlags.RDONLY, namespace?.box));
}

// Bounds an overlay's upper directory with a project quota.
import { join } from 'node:path';
import { OvermountError, systemCode } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';
import { Projects } from '../../sys/files/project-quota.js';
import type { Quota } from '../options.js';

/** The first project ID, if the repository's directory has none. It is far above the IDs that people assign. */
const DEFAULT_BASE = 0x7000_0000;

/** `directories` are empty. Their project is the first after the repository's own that has no files. */
export async function applyQuota(root: string, directories: string[], { size = 0, inodes = 0 }: Quota): Promise<void> {
  if (size === 0 && inodes === 0) return;
  using _turn = await Lock.acquire(join(root, 'empty'));
  using projects = new Projects(root);
  try {
    let project = (projects.own || DEFAULT_BASE) + 1;
    while (projects.isUsed(project)) project++;
    projects.limit(project, size, inodes);
    for (const directory of directories) projects.assign(project, directory);
  } catch (cause) {
    const code = systemCode(cause) ?? '';
    if (!['ENOSYS', 'ESRCH', 'ENOTTY', 'EINVAL', 'ENOTSUP', 'EPERM'].includes(code)) throw cause;
    const needs = code === 'EPERM' ? "the host's root" : 'Linux 5.14, and XFS or ext4 mounted with prjquota';
    const problem = `cannot bound a layer in ${quote(root)}: project quotas need ${needs}`;
    throw new OvermountError('UNSUPPORTED', problem, { path: root, systemCode: code, cause });
  }
}

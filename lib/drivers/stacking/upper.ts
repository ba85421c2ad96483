// Makes and copies an overlay's upper directory, which holds an open layer's changes.

import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { cloneTree, type MapMetadata } from '../../archive/copy/clone.js';
import { applyTar } from '../../archive/extract/extract.js';
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import { packItems } from '../../archive/pack/packer.js';
import { type Node, viewOf } from '../../archive/view/view.js';
import { walkAll } from '../../archive/view/walk.js';
import { OvermountError, systemCode } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { quote } from '../../common/text.js';
import { openDirectory } from '../../sys/executor.js';
import { filterXattrs } from '../../sys/files/file-metadata.js';
import { Lock } from '../../sys/files/lock.js';
import { Projects } from '../../sys/files/project-quota.js';
import { runBatch } from '../../sys/io/batch.js';
import { TreeSync } from '../../sys/io/sync.js';
import type { Entry } from '../../tar/entry.js';
import type { DriverContext, LayerFiles, TaskContext } from '../driver.js';
import type { Quota } from '../options.js';
import { toHost } from '../ownership/mapping.js';
import { withOverride } from '../ownership/mask.js';
import { restrictionsFor } from '../ownership/restrictions.js';
import { rootfsOf } from '../whole-trees.js';
import type { LowerDirs } from './lower-dirs.js';

/** The first project ID, if the repository's directory has none. It is far above the IDs that people assign. */
const DEFAULT_BASE = 0x7000_0000;

/** Puts empty directories under a project quota. It takes the first project after the repository's own that has no files. */
async function applyQuota(root: string, directories: string[], { size = 0, inodes = 0 }: Quota): Promise<void> {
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

/** The kernel derives a mount's filesystem ID from this, and makes a new one where there is none. */
const isUuid = (name: string): boolean => /^(trusted|user)\.overlay\.uuid$/.test(name);

const mapMetadata: MapMetadata = (file) => ({ ...file, xattrs: filterXattrs(file.xattrs, (name) => !isUuid(name)) });

/**
 * Copies an upper directory into the empty `target`, whiteouts and redirects included. Over the same lower directories
 * the copy shows the same tree, and a lower directory that was renamed still costs nothing.
 */
export async function copyUpper(source: string, target: string, { signal, durable }: TaskContext): Promise<void> {
  using from = openDirectory(source);
  using to = openDirectory(target);
  await using sync = durable ? new TreeSync(dirname(target)) : undefined;
  await cloneTree(viewOf([from]), to, mapMetadata, signal);
  await sync?.finish([target]);
}

/**
 * fuse-overlayfs copies a masked directory up with the mask's mode and owner, and so loses the real ones. An open layer
 * over masked ones is therefore given every directory beforehand.
 */
async function copyDirectories(context: DriverContext, view: Node, upper: string, signal?: AbortSignal) {
  async function* directories() {
    for await (const found of walkAll(view)) if (found.node.folder) yield found;
  }
  const restrictions = restrictionsFor(context, { ignoreChownErrors: true });
  const edit = (entry: Entry): void => {
    const real = { ...entry };
    restrictions?.edit(entry);
    if (entry.uid === real.uid && entry.gid === real.gid) return;
    Object.assign(entry, { uid: 0, gid: 0, xattrs: withOverride({ ...real, xattrs: entry.xattrs }) });
  };
  const options = { preserve: true, limits: NO_LIMITS, signal };
  await applyTar(packItems(directories(), { edit }), upper, options, { layer: false, create: false });
}

/** Makes the upper and work directories of a new open layer. */
export async function createUpper(
  context: DriverContext,
  lowerDirs: LowerDirs,
  layer: LayerFiles,
  quota: Quota,
  task: TaskContext,
  origin: string | undefined,
) {
  const [{ directory, parent, mapping }, { signal }] = [layer, task];
  const { size, inodes } = context.options.overlay ?? {};
  const [upper, work] = [rootfsOf(directory), join(directory, 'work')];
  await Promise.all([mkdir(upper), mkdir(work)]);
  await applyQuota(context.root, [upper, work], { size: quota.size ?? size, inodes: quota.inodes ?? inodes });
  if (origin !== undefined) return await copyUpper(rootfsOf(origin), upper, task);
  using views = lowerDirs.viewer(signal);
  const isMasked = lowerDirs.markers === 'files' && (await lowerDirs.of(parent, signal)).some(({ masked }) => masked);
  // With a mapping, the mount is over a copy that has no mask.
  if (parent && isMasked && !mapping) return await copyDirectories(context, await views.view(parent), upper, signal);
  // The mount's root shows the attributes of its top directory alone.
  const above = parent?.foreign ? parent : parent && { ...parent, parent: undefined };
  const attributes = toHost(mapping)(above ? await views.view(above) : IMPLIED_DIRECTORY, '');
  using root = openDirectory(upper);
  await runBatch((batch) => batch.adjust({ root, path: '' }, { ...attributes, clearXattrs: true }));
}

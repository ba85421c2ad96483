// What a container has changed, taken out of the repository.

import type { ExtractResult } from '../../archive/extract/applier.js';
import { applyTar } from '../../archive/extract/extract.js';
import { packItems } from '../../archive/pack/packer.js';
import type { SelectOptions } from '../../archive/select/select.js';
import type { Digest } from '../../common/digest.js';
import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type ReadOptions, track } from '../../common/progress.js';
import type { Destination } from '../../common/sink.js';
import { compareLayers } from '../layer-tars.js';
import { Container } from '../objects/container.js';
import type { PackLayerOptions } from '../objects/layer.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { Lease } from '../transactions/lease.js';

/** The options of `copyChanges`. */
export interface CopyChangesOptions extends ReadOptions, SelectOptions {
  /**
   * Keep owners, exact modes, setuid and setgid bits, devices and all xattrs. Use this only if you trust what ran in
   * the container. Default: false.
   */
  preserve?: boolean;
}

/** What `copyChanges` did. */
export interface CopyChangesResult extends ExtractResult {
  /** The paths that the container has deleted, each with a leading slash. Nothing is written for them. */
  deleted: string[];
}

function expectContainer(container: Container): Container {
  if (container instanceof Container) return container;
  throw wrongArgument('the first argument', 'a Container', container);
}

/** Writes a container's changes as a layer's tar, with whiteouts for its deletions, and gives that tar's digest. */
export async function exportChanges(
  container: Container,
  destination: Destination,
  options: PackLayerOptions = {},
): Promise<Digest> {
  checkOptions('exportChanges', options, findStore(container));
  const layer = await expectContainer(container).layer();
  return operation('pack', () => layer.writeTar(destination, options));
}

/** Copies the files that a container has added or changed into `dir`, as `extract` would from a tar of them. */
export function copyChanges(
  container: Container,
  dir: string,
  options: CopyChangesOptions = {},
): Promise<CopyChangesResult> {
  return operation('copyChanges', async () => {
    checkOptions('copyChanges', options, findStore(container));
    const store = storeOf(expectContainer(container));
    const task = store.task(options);
    using lease = await Lease.take(store, container.layerId, task.signal, { provisional: true });
    using views = store.driver.viewer(task);
    const all = (await compareLayers(views, lease.layer.parent, lease.layer, task)).filter(({ path }) => path !== '');
    const files = all.flatMap(({ path, after: node }) => (node ? { path, node } : []));
    const tar = track(packItems(files), { phase: 'write', id: container.id }, options);
    const result = await applyTar(tar, dir, { ...options, limits: task.limits }, { layer: false, create: true });
    return { ...result, deleted: all.filter(({ after }) => !after).map(({ path }) => `/${path}`) };
  });
}

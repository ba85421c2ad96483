// Reads layers as tars and as lists of changes.
import { type Difference, differences } from '../archive/diff/differ.js';
import { LayerPacker } from '../archive/diff/layer-packer.js';
import { packItems } from '../archive/pack/packer.js';
import { walkAll } from '../archive/view/walk.js';
import { Digester } from '../common/digest.js';
import { inContext, normalizeError, type OvermountError, systemCode } from '../common/errors.js';
import type { Chunks } from '../common/source.js';
import { checkedTar, type LayerFiles, type TaskContext, type Viewer } from '../drivers/index.js';
import type { Entry } from '../tar/entry.js';
import { damaged } from './records/record-file.js';
import type { ResolvedLayer } from './records/records.js';
import { viewWithoutPoints } from './running/own-files.js';
import type { Store } from './store.js';

export async function compareLayers(
  viewer: Viewer,
  from: LayerFiles | undefined,
  to: LayerFiles,
  task: TaskContext,
): Promise<Difference[]> {
  const view = (layer: LayerFiles) => viewWithoutPoints(viewer, layer, task.signal);
  return differences(from && (await view(from)), await view(to), { signal: task.signal });
}

/** The layer that turns `from`, or nothing, into `to`. */
export async function* diffTar(
  store: Store,
  from: LayerFiles | undefined,
  to: LayerFiles,
  task: TaskContext,
  { packer = new LayerPacker({}), edit }: { packer?: LayerPacker; edit?: (entry: Entry) => void } = {},
): Chunks {
  using viewer = store.driver.viewer(task);
  yield* packer.pack(await compareLayers(viewer, from, to, task), edit);
}

/** A layer's own tar. A sealed one's is the one that it came from, and is checked against its digest on the way. */
export async function* layerTar(store: Store, layer: ResolvedLayer, task: TaskContext): Chunks {
  if (layer.foreign) return yield* checkedTar(layer);
  const { id, tar } = layer.record;
  const digester = new Digester();
  const isDamaged = (reason: string): OvermountError =>
    damaged(layer.directory, `has changed since it was stored (${reason})`);
  try {
    const chunks = store.driver.read(layer) ?? diffTar(store, layer.parent, layer, task);
    yield* tar ? digester.tap(chunks) : chunks;
    if (tar && digester.digest !== tar.digest) throw isDamaged(`its tar was ${tar.digest}, and is ${digester.digest}`);
  } catch (error) {
    const failure = normalizeError(error);
    const lost = ['ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ESTALE', 'EIO'].includes(systemCode(failure) ?? '');
    throw inContext(tar && lost ? isDamaged((failure as Error).message) : failure, `layer ${id}`, { layer: id });
  }
}

/** Everything that a mount of the layer would show, as one tar without whiteouts. */
export async function* flatTar(store: Store, layer: ResolvedLayer | undefined, task: TaskContext): Chunks {
  using viewer = store.driver.viewer(task);
  yield* packItems(layer ? walkAll(await viewWithoutPoints(viewer, layer, task.signal)) : []);
}

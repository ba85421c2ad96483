// Where a filesystem has no snapshots, a container's changes are kept as a layer's tar, since a copy would cost the whole tree.

import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { differences } from '../../archive/diff/differ.js';
import { LayerPacker } from '../../archive/diff/layer-packer.js';
import type { Restrictions } from '../../archive/extract/applier.js';
import { Digester } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { drain } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { toByteSource } from '../../sys/io/pipeline.js';
import type { LayerFiles, TaskContext, Viewer } from '../driver.js';
import { applyMapped } from '../ownership/restrictions.js';
import { readTar, storeTar, tarOf } from '../tar-file.js';
import { rootfsOf } from '../whole-trees.js';

const sumOf = (directory: string): string => join(directory, 'layer.sum');

export async function packChanges(views: Viewer, layer: LayerFiles, directory: string, task: TaskContext) {
  const [before, after] = [layer.parent && (await views.view(layer.parent)), await views.view(layer)];
  const digester = new Digester();
  const tar = new LayerPacker({}).pack(await differences(before, after, { signal: task.signal }));
  await drain(storeTar(directory, toByteSource(digester.tap(tar), task.signal), task), task.signal);
  await writeFile(sumOf(directory), digester.digest, { mode: 0o600 });
}

/** `layer` is a new copy of its parent's tree. */
export async function applyChanges(
  directory: string,
  { directory: target, mapping }: LayerFiles,
  restrictions: Restrictions | undefined,
  signal: AbortSignal | undefined,
): Promise<void> {
  const digester = new Digester();
  await drain(digester.tap(readTar(directory)), signal);
  if (digester.digest !== (await readFile(sumOf(directory), 'latin1'))) {
    const path = tarOf(directory);
    throw new OvermountError('DAMAGED', `${quote(path)} has changed since its snapshot was taken`, { path });
  }
  await applyMapped(readTar(directory), rootfsOf(target), { restrictions, mapping }, { signal, limits: NO_LIMITS });
}

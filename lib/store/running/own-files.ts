// Tells a container's own files from the mount points of the commands that run in it.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Node } from '../../archive/view/view.js';
import { ifExists } from '../../common/errors.js';
import type { LayerFiles, Viewer } from '../../drivers/index.js';
import { hidePoints } from '../../runtime/mounts/hide-points.js';
import { MountPoints } from '../../runtime/mounts/mount-points.js';
import { PointRecords } from '../../runtime/mounts/point-records.js';
import type { Store } from '../store.js';

/** `directory` is an open layer's. */
export const pointRecordsIn = (directory: string): PointRecords => new PointRecords(join(directory, 'running'));

export function viewWithoutPoints(viewer: Viewer, layer: LayerFiles, signal: AbortSignal | undefined): Promise<Node> {
  return layer.sealed
    ? viewer.view(layer)
    : hidePoints(() => viewer.view(layer), pointRecordsIn(layer.directory), signal);
}

/**
 * A driver copies a layer or a snapshot with its mount points, so the copy is given their list. No command starts or
 * ends in `origin` meanwhile.
 */
export async function carryingPoints<T extends { directory: string }>(
  store: Store,
  origin: string | undefined,
  signal: AbortSignal | undefined,
  copy: () => Promise<T>,
): Promise<T> {
  if (origin === undefined) return copy();
  const from = pointRecordsIn(origin);
  await from.create();
  using _turn = await from.lock({ shared: true, signal });
  const [made, entries] = [await copy(), from.read()];
  if (entries.points.length === 0) return made;
  const to = pointRecordsIn(made.directory);
  await to.create();
  await to.write(entries);
  for (const path of [to.file, to.directory, made.directory]) await store.sync(path);
  return made;
}

/** Takes out of a mounted layer the points that a killed process, or a snapshot, has left there. */
export async function clearIdlePoints(tree: string, directory: string): Promise<void> {
  const pointRecords = pointRecordsIn(directory);
  if (existsSync(pointRecords.file)) await ifExists(MountPoints.clear(tree, pointRecords));
}

// Copies an overlay's upper directory as it lies, whiteouts and redirects included. Over the same lower directories the
// copy shows the same tree, and a lower directory that was renamed still costs nothing.

import { dirname } from 'node:path';
import { cloneTree, type MapMetadata } from '../../archive/copy/clone.js';
import { viewOf } from '../../archive/view/view.js';
import { openDirectory } from '../../sys/executor.js';
import { filterXattrs } from '../../sys/files/file-metadata.js';
import { TreeSync } from '../../sys/io/sync.js';
import type { TaskContext } from '../driver.js';

/** The kernel derives a mount's filesystem ID from this, and makes a new one where there is none. */
const isUuid = (name: string): boolean => /^(trusted|user)\.overlay\.uuid$/.test(name);

const mapMetadata: MapMetadata = (file) => ({ ...file, xattrs: filterXattrs(file.xattrs, (name) => !isUuid(name)) });

/** `target` is an empty directory. */
export async function copyUpper(source: string, target: string, { signal, durable }: TaskContext): Promise<void> {
  using from = openDirectory(source);
  using to = openDirectory(target);
  await using sync = durable ? new TreeSync(dirname(target)) : undefined;
  await cloneTree(viewOf([from]), to, mapMetadata, signal);
  await sync?.finish([target]);
}

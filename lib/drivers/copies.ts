// What is derived from a layer and can be made again: whole trees, and trees with other owners.
import { existsSync } from 'node:fs';
import { mkdir, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { Lock } from '../sys/files/lock.js';
import { TreeSync } from '../sys/io/sync.js';
import type { DriverContext } from './driver.js';

/** The folder of a layer's copies. It is private even in a shared store, because its setuid programs are real. */
export const copiesOf = (directory: string): string => join(directory, 'copies');

/** The folder of a container's snapshots, with one directory for each. */
export const snapshotsOf = (directory: string): string => join(directory, 'snapshots');

/** Returns the directory of a copy, calling `fill` to make it if it is missing. A copy appears whole or not at all. */
export async function cachedCopy(
  context: DriverContext,
  { directory, name, signal }: { directory: string; name: string; signal: AbortSignal | undefined },
  fill: (empty: string) => Promise<void>,
): Promise<string> {
  const path = join(copiesOf(directory), name);
  if (existsSync(path)) return path;
  await mkdir(copiesOf(directory), { recursive: true, mode: 0o700 });
  using _turn = await Lock.acquire(copiesOf(directory), { signal });
  if (existsSync(path)) return path;
  await using staging = await context.stage(signal);
  await using sync = context.durable ? new TreeSync(staging.path) : undefined;
  await mkdir(join(staging.path, name), 0o700);
  await fill(join(staging.path, name));
  await sync?.finish([join(staging.path, name)]);
  await rename(join(staging.path, name), path);
  return path;
}

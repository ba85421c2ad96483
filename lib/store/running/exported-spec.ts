// The config.json for a caller who drives a runtime.
import { join, resolve } from 'node:path';
import { expectPath } from '../../common/expect.js';
import { MountPoints } from '../../runtime/mounts/mount-points.js';
import { MountSet } from '../../runtime/mounts/mount-set.js';
import { commandSettings, type RuntimeSpecOptions } from '../../runtime/options.js';
import { type RuntimeSpec, runtimeSpec } from '../../runtime/spec.js';
import type { Store } from '../store.js';
import { holdForCommand } from './command-hold.js';
import { describeCommand, expectArgv } from './image-command.js';
import { pointRecordsIn } from './own-files.js';

export async function exportSpec(store: Store, container: string, options: RuntimeSpecOptions): Promise<RuntimeSpec> {
  const [settings, argv] = [commandSettings(options), expectArgv('options.argv', options.argv)];
  const rootfs = options.rootfs === undefined ? undefined : resolve(expectPath('options.rootfs', options.rootfs));
  const { layer, commandIn } = await describeCommand(store, container, argv, settings);
  await using hold = await holdForCommand(store, layer);
  const command = await commandIn(hold.tree);
  const [mountSet, directory] = [
    await MountSet.of(command),
    join(store.runDirectory(container), `.${command.network}`),
  ];
  await store.makeDirectory(directory, 0o700);
  await using points = new MountPoints(hold.tree, mountSet.owner, pointRecordsIn(store.directory('layer', layer)));
  const mounts = await points.provide({ ...(await mountSet.prepare(directory)), cwd: command.cwd }, true, undefined);
  // The caller may edit it, and parts of it are shared between commands.
  return JSON.parse(JSON.stringify(runtimeSpec({ ...command, rootfs: rootfs ?? hold.tree, mounts })));
}

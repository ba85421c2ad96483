// Prepares a command in a container: what its image and the caller's options say, and a hold on the container's mount.

import { existsSync } from 'node:fs';
import { join, posix, resolve } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { expectPath, expectStrings, wrongArgument } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import { linkedPath, type Mapping } from '../../drivers/index.js';
import type { ImageConfig } from '../../oci/config.js';
import { type Account, findAccount } from '../../runtime/accounts.js';
import { MountPoints } from '../../runtime/mounts/mount-points.js';
import { mountSetOf } from '../../runtime/mounts/mount-set.js';
import { type CommandSettings, commandSettings, type RuntimeSpecOptions } from '../../runtime/options.js';
import type { SandboxCommand } from '../../runtime/sandbox.js';
import { type RuntimeSpec, runtimeSpec } from '../../runtime/spec.js';
import { ownIdRanges } from '../../sys/process/user-namespace.js';
import { mountPathOf } from '../mounts/hold-files.js';
import { acquireHold, releaseHold } from '../mounts/holds.js';
import { getImage } from '../objects/image.js';
import { getRecord } from '../records/records.js';
import type { Store } from '../store.js';
import { pointRecordsIn } from './own-files.js';

const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

export function expectArgv(name: string, argv: readonly string[] | undefined): string[] {
  const words = expectStrings(name, argv ?? []);
  if (words[0] === '') throw wrongArgument(`${name}[0]`, "a program's name", '');
  return words;
}

function variablesOf({ env = [] }: ImageConfig, settings: CommandSettings): string[] {
  const variables = new Map<string, string | undefined>([
    ['PATH', DEFAULT_PATH],
    ['TERM', settings.terminal && 'xterm'],
  ]);
  for (const text of env) {
    const [, name, value] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
    if (name !== undefined) variables.set(name, value);
  }
  for (const [name, value] of settings.env) variables.set(name, value);
  return [...variables].flatMap(([name, value]) => (value === undefined ? [] : `${name}=${value}`));
}

/** A runtime would only say "invalid argument". */
function checkMapped({ uid, gid = 0 }: Account, user: string, mapping: Mapping | undefined): void {
  for (const [kind, id] of [['uid', uid] as const, ['gid', gid] as const]) {
    const ranges = mapping?.[`${kind}Map`] ?? ownIdRanges(kind);
    if (ranges.some(({ containerId, size }) => id >= containerId && id < containerId + size)) continue;
    const advice = mapping ? 'give the container a larger map' : `give this user a range in /etc/sub${kind}`;
    throw new OvermountError('UNMAPPED_ID', `cannot run as ${quote(user)}: the ${kind} ${id} is not mapped; ${advice}`);
  }
}

/** Gives the container's layer, and a function that completes the command once that is mounted. */
export async function describeCommand(store: Store, id: string, argv: string[], settings: CommandSettings) {
  const { image, layer, mapping } = await getRecord(store, 'container', id);
  const config = await (await getImage(store, image)).config();
  const args = argv.length > 0 ? argv : [...(config.entrypoint ?? []), ...(config.cmd ?? [])];
  if (args.length === 0) {
    const problem = 'no command was given, and the image has neither an entrypoint nor a command';
    throw new OvermountError('START_FAILED', problem, { exitCode: 125 });
  }
  const cwd = posix.resolve('/', config.workingDir ?? '', settings.cwd ?? '');
  const user = settings.user ?? config.user ?? '';
  async function commandIn(tree: string): Promise<SandboxCommand> {
    const account = await findAccount(tree, user);
    checkMapped(account, user, mapping);
    return { ...settings, args, cwd, env: variablesOf(config, settings), account, mapping };
  }
  return { layer, commandIn };
}

interface CommandHold extends AsyncDisposable {
  tree: string;
  /** Someone has unmounted or removed the container by force. */
  isRevoked(): boolean;
}

/** Mounts a container's layer for as long as one command needs it. */
export async function holdForCommand(store: Store, layer: string, signal?: AbortSignal): Promise<CommandHold> {
  const hold = await acquireHold(store, layer, { persistent: false, label: undefined, signal });
  const target = mountPathOf(store, layer);
  // Each runtime that is starting has a copy of every mount for a moment, which would keep this one open.
  const release = (lazy: boolean) => releaseHold(store, layer, hold, { detachCopies: true, lazy });
  return {
    tree: (await linkedPath(target)) ?? target,
    isRevoked: () => !existsSync(hold.path),
    async [Symbol.asyncDispose]() {
      // If another process keeps the mount busy, the caller must still get the command's result.
      await release(false).catch((error) =>
        error instanceof OvermountError && error.systemCode === 'EBUSY' ? release(true) : Promise.reject(error),
      );
    },
  };
}

/** Returns the config.json for a caller who runs the runtime, and leaves its mount points in place. */
export async function exportSpec(store: Store, container: string, options: RuntimeSpecOptions): Promise<RuntimeSpec> {
  const [settings, argv] = [commandSettings(options), expectArgv('options.argv', options.argv)];
  const rootfs = options.rootfs === undefined ? undefined : resolve(expectPath('options.rootfs', options.rootfs));
  const { layer, commandIn } = await describeCommand(store, container, argv, settings);
  await using hold = await holdForCommand(store, layer);
  const command = await commandIn(hold.tree);
  const mountSet = await mountSetOf(command);
  const directory = join(store.runDirectory(container), `.${command.network}`);
  await store.makeDirectory(directory, 0o700);
  await using points = new MountPoints(hold.tree, mountSet.owner, pointRecordsIn(store.directory('layer', layer)));
  const mounts = await points.provide({ ...(await mountSet.prepare(directory)), cwd: command.cwd }, true, undefined);
  // The caller may edit it, and parts of it are shared between commands.
  return JSON.parse(JSON.stringify(runtimeSpec({ ...command, rootfs: rootfs ?? hold.tree, mounts })));
}

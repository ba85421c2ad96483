// A command as a container's image and the caller's options describe it together.
import { posix } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { expectStrings, wrongArgument } from '../../common/expect.js';
import { quote } from '../../common/text.js';
import type { Mapping } from '../../drivers/index.js';
import type { ImageConfig } from '../../oci/config.js';
import { type Account, findAccount } from '../../runtime/accounts.js';
import type { CommandSettings } from '../../runtime/options.js';
import type { SandboxCommand } from '../../runtime/sandbox.js';
import { ownIdRanges } from '../../sys/process/user-namespace.js';
import { getImage } from '../objects/image.js';
import { getRecord } from '../records/records.js';
import type { Store } from '../store.js';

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

// The flags that `run` and `exec` share, in podman's spelling.
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { BindMount, SpawnOptions, TmpfsMount } from '../index.js';
import { byteCount } from './commands/containers.js';
import { collect, wholeNumber } from './flags.js';

export interface AttachOptions extends SpawnOptions {
  /** Connect this process's standard input to the command. */
  interactive: boolean;
}

/** Parses `--env`. A bare name takes its value from our environment, and a final `*` matches by prefix. */
function variables(text: string, previous: Record<string, string> = {}): Record<string, string> {
  const [, name, value] = /^([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Expected NAME=VALUE or NAME.');
  if (value !== undefined) return { ...previous, [name]: value };
  const isMeant = (each: string): boolean => (name.endsWith('*') ? each.startsWith(name.slice(0, -1)) : each === name);
  const own = Object.entries(process.env).filter(([each]) => isMeant(each)) as [string, string][];
  return { ...previous, ...Object.fromEntries(own) };
}

function volumes(text: string, previous: BindMount[] = []): BindMount[] {
  const [, source, target, access] = /^([./][^:]*):(\/[^:]*)(?::(ro|rw))?$/s.exec(text) ?? [];
  if (source !== undefined && target !== undefined) return [...previous, { source, target, readOnly: access === 'ro' }];
  throw new InvalidArgumentError('Expected SOURCE:TARGET[:ro|rw]. SOURCE begins with "/" or ".", and TARGET with "/".');
}

function tmpfs(text: string, previous: TmpfsMount[] = []): TmpfsMount[] {
  const [, target, settings] = /^(\/[^:]*)(?::(.*))?$/s.exec(text) ?? [];
  const refusal = new InvalidArgumentError('Expected /TARGET[:size=SIZE,mode=OCTAL].');
  if (target === undefined) throw refusal;
  const mount: TmpfsMount = { type: 'tmpfs', target };
  for (const word of settings?.split(',') ?? []) {
    if (word.startsWith('size=')) mount.size = byteCount(word.slice('size='.length));
    else if (/^mode=[0-7]{1,4}$/.test(word)) mount.mode = Number.parseInt(word.slice('mode='.length), 8);
    // These options describe the defaults.
    else if (!['rw', 'exec', 'nosuid', 'nodev'].includes(word)) throw refusal;
  }
  return [...previous, mount];
}

function decimal(text: string): number {
  if (!/^(\d{1,9}(\.\d*)?|\.\d+)$/.test(text)) throw new InvalidArgumentError('Expected a number.');
  return Number(text);
}

const limit = (text: string): number => (text === '-1' ? 0 : wholeNumber(text));

export function addCommandFlags(command: Command): Command {
  return command
    .option('-e, --env <name[=value]>', 'set a variable, or pass one on; may be repeated', variables)
    .option('-w, --workdir <dir>', "start here, not in the image's working directory")
    .option('-u, --user <user[:group]>', "run as this user, not the image's")
    .option('-v, --volume <source:target[:ro]>', 'show it a file or directory of the host; may be repeated', volumes)
    .option('--tmpfs <target[:size=,mode=]>', 'give it a directory in memory; may be repeated', tmpfs)
    .option('--read-only', "do not let it change the container's files")
    .option('-i, --interactive', 'give it standard input')
    .option('-t, --tty', 'give it a terminal')
    .addOption(new Option('--network <mode>', 'which network it has (default: none)').choices(['none', 'host']))
    .option('-m, --memory <size>', 'bound its memory, as in 512m', byteCount)
    .option('--cpus <number>', "bound its share of the processors' time, as in 0.5", decimal)
    .option('--pids-limit <number>', 'bound its processes and threads', limit)
    .option('--cap-add <name>', 'give it a capability; may be repeated', collect)
    .option('--cap-drop <name>', 'take a capability away; may be repeated', collect)
    .option('--timeout <seconds>', 'kill it after this long', decimal)
    .option('--runtime <program>', 'the OCI runtime (default: runc, or else crun)');
}

/** For podman, a limit of 0 is none. */
export function spawnOptions(command: Command): AttachOptions {
  const flags = command.opts();
  const names = (lists: string[] = []): string[] => lists.flatMap((list) => list.split(','));
  return {
    env: flags.env,
    cwd: flags.workdir,
    user: flags.user,
    mounts: [...(flags.volume ?? []), ...(flags.tmpfs ?? [])],
    readOnly: flags.readOnly,
    interactive: flags.interactive ?? false,
    terminal: flags.tty,
    network: flags.network,
    memory: flags.memory || undefined,
    cpus: flags.cpus || undefined,
    pids: flags.pidsLimit || undefined,
    capabilities: { add: names(flags.capAdd), drop: names(flags.capDrop) },
    timeout: 1000 * (flags.timeout ?? 0),
    runtime: flags.runtime,
  };
}

// run, exec

import { type Command, InvalidArgumentError, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { parsePlatform, platformDistance } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import type { BindMount, Image, TmpfsMount } from '../../index.js';
import { type AttachOptions, attach } from '../attach.js';
import { byteCount, collect, flagParser, platformOption, quietOption, wholeNumber } from '../flags.js';
import { type Session, withRepository } from '../session.js';
import { verifiedImage } from '../signature-flags.js';
import { bare, mirrorOption, pullCommand, puller } from './registry.js';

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

const decimal = flagParser('a number', (text) => (/^(\d{1,9}(\.\d*)?|\.\d+)$/.test(text) ? Number(text) : undefined));
const limit = (text: string): number => (text === '-1' ? 0 : wholeNumber(text));

/** Adds the flags that `run` and `exec` share, in podman's spelling. */
function addCommandFlags(command: Command): Command {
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

/** As in podman, a limit of 0 means no limit. */
function spawnOptions(command: Command): AttachOptions {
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

async function isFor(image: Image, platform: string | undefined): Promise<boolean> {
  if (platform === undefined) return true;
  const wanted = parsePlatform(platform);
  // What an image does not state is taken to match.
  const { os = wanted.os, architecture = wanted.architecture, variant = wanted.variant } = await image.config();
  return platformDistance(wanted, { os, architecture, variant }) < Infinity;
}

/** Returns the repository's image, or undefined if `--pull` and `--platform` call for pulling it. */
async function localImage(session: Session, name: string, command: Command): Promise<Image | undefined> {
  const { pull = 'missing', platform } = command.opts();
  const local = await session.repo.images.find(name);
  const isId = local?.id.startsWith(name.replace(/^sha256:/, ''));
  if (local && (isId || (pull !== 'always' && (await isFor(local, platform)))))
    return verifiedImage(session, name, command);
  if (pull !== 'never') return undefined;
  const which = local ? ` for ${quote(platform)}` : '';
  throw new OvermountError('NOT_FOUND', `no image${which} is known as ${quote(name)}, and pulling is off`);
}

/** As in podman, the command is given to the entrypoint, and another entrypoint drops the image's command. */
async function argvFor(image: Image, words: string[], replacement: string | undefined): Promise<string[]> {
  if (replacement === undefined)
    return words.length > 0 ? [...((await image.config()).entrypoint ?? []), ...words] : [];
  if (replacement === '') return words.length > 0 ? words : ((await image.config()).cmd ?? []);
  return [replacement, ...words];
}

function addRun(program: Command): void {
  const run = pullCommand(program, 'run')
    .description('run a command in a new container, and end with its status')
    .argument('<image>')
    .argument('[command...]', "default: the image's")
    .option('--rm', 'remove the container afterwards')
    .option('--name <name>', 'name the container')
    .option('--entrypoint <program>', "use this one, not the image's")
    .option('--record-startup', 'note the files that it opens, for push --indexed to pass on to lazy pulls')
    .addOption(mirrorOption())
    .addOption(platformOption())
    .addOption(quietOption())
    .addOption(
      new Option('--pull <when>', 'when to pull the image (default: missing)').choices(['missing', 'always', 'never']),
    );
  addCommandFlags(run).action(
    (query: string, words: string[], { rm = false, name, entrypoint, recordStartup }, command: Command) => {
      const options = spawnOptions(command);
      const pull = puller(command);
      return withRepository(command, async (session) => {
        const image = (await localImage(session, bare(query), command)) ?? (await pull(session, bare(query)));
        const argv = await argvFor(image, words, entrypoint);
        const { signal } = session.task;
        await using container = await session.repo.containers.create(image, { name, temporary: rm, signal });
        const start = () => attach(container, argv, options, signal);
        await (recordStartup ? session.library.recordStartup(container, start) : start()).catch(async (error) => {
          // A wrong flag is found before anything runs.
          if (error instanceof TypeError) await container.remove();
          throw error;
        });
      });
    },
  );
}

export function addRunCommands(program: Command): void {
  addRun(program);

  const exec = program
    .command('exec')
    .description('run a command in a container, and end with its status')
    .argument('<container>')
    .argument('<command...>');
  addCommandFlags(exec).action((query: string, words: string[], _flags, command: Command) => {
    const options = spawnOptions(command);
    return withRepository(command, async ({ repo, task }) => {
      await attach(await repo.containers.get(query), words, options, task.signal);
    });
  });
}

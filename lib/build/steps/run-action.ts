// RUN.
import { chmod, chown, mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { toHost } from '../../drivers/ownership/mapping.js';
import { findAccount } from '../../runtime/accounts.js';
import { MountPoints } from '../../runtime/mount-points.js';
import { findRuntime, runBundle } from '../../runtime/oci-runtime.js';
import { HOSTNAME, runtimeSpec, type Sandbox } from '../../runtime/runtime-spec.js';
import { MountFlags, mount, unmount } from '../../sys/mounts/mount-calls.js';
import { mountScratch } from '../../sys/mounts/scratch.js';
import { hasCapability } from '../../sys/process/process.js';
import type { Job } from '../job.js';
import { type Instruction, jsonForm } from '../language/instruction.js';
import type { StageSettings } from '../language/stage-settings.js';
import { invalid } from '../language/words.js';
import type { Action } from './action.js';
import type { Workspace } from './workspace.js';

/** In the runtime's own /dev, so that it needs no mount point in the image. */
const SCRIPT = '/dev/.overmount-script';

interface Command extends Pick<Sandbox, 'args' | 'env' | 'cwd' | 'network'> {
  user: string;
  script: string | undefined;
}

/** A lone heredoc is a script: for the shell, or with "#!" for its own interpreter. Others are the shell's to read. */
function commandOf({ text, heredocs, trailer }: Instruction, shell: string[]): Pick<Command, 'args' | 'script'> {
  const lone = heredocs.find(({ marker }) => marker === text)?.content;
  if (lone?.startsWith('#!')) return { args: [SCRIPT], script: lone };
  return { args: jsonForm(text) ?? [...shell, lone ?? text + trailer], script: undefined };
}

async function networkFiles(network: Sandbox['network']): Promise<Record<string, string | Buffer>> {
  const ofHost = async (path: string) => (network === 'host' && (await ifExists(readFile(path)))) || '';
  return {
    '/etc/resolv.conf': await ofHost('/etc/resolv.conf'),
    '/etc/hosts': `127.0.0.1\tlocalhost ${HOSTNAME}\n::1\tlocalhost\n${await ofHost('/etc/hosts')}`,
    '/etc/hostname': `${HOSTNAME}\n`,
  };
}

async function execute(
  { store, options, task }: Job,
  workspace: Workspace,
  { user, script, ...command }: Command,
): Promise<void> {
  const runtime = await findRuntime(options.runtime);
  if (!hasCapability('SYS_ADMIN')) {
    throw new OvermountError(
      'PRIVILEGE_REQUIRED',
      'RUN needs CAP_SYS_ADMIN: run as root or under "overmount unshare", or give the container --privileged',
    );
  }
  const { mapping } = store;
  const { uid, gid } = toHost(mapping)(IMPLIED_DIRECTORY, '');
  const account = await findAccount(workspace.path, user);
  await workspace.makeDirectory(command.cwd, { uid: 0, gid: 0 });
  // A mapped root cannot enter the repository, so it is given a way in of its own.
  await using bundle = await (mapping ? mountScratch() : store.stage(task.signal));
  await using points = new MountPoints(workspace.path, { uid, gid });
  for (const name of ['proc', 'sys', 'dev']) await points.ensureDirectory(name);
  const binds = new Map<string, string>();
  for (const [path, content] of Object.entries({
    ...(await networkFiles(command.network)),
    ...(script && { [SCRIPT]: script }),
  })) {
    if (path !== SCRIPT && !(await points.ensure(path, true))) continue;
    const file = join(bundle.path, `file-${binds.size}`);
    await writeFile(file, content);
    await Promise.all([chmod(file, path === SCRIPT ? 0o755 : 0o644), chown(file, uid, gid)]);
    binds.set(path, file);
  }
  const rootfs = mapping ? join(bundle.path, 'rootfs') : workspace.path;
  await writeFile(
    join(bundle.path, 'config.json'),
    JSON.stringify(runtimeSpec({ ...command, rootfs, account, mapping, binds })),
  );
  if (!mapping) return await runBundle(runtime, bundle.path, options.onOutput, task.signal);
  await Promise.all([mkdir(rootfs), chown(bundle.path, 0, gid), chmod(bundle.path, 0o710)]);
  await mount({ source: workspace.path, target: rootfs, flags: MountFlags.BIND });
  await runBundle(runtime, bundle.path, options.onOutput, task.signal).finally(() => unmount(rootfs, { lazy: true }));
}

export function networkOf({ flags }: Instruction): string {
  const asked = flags.get('network') ?? 'default';
  if (['default', 'host', 'none'].includes(asked)) return asked;
  throw invalid(`--network takes default, host or none, but got ${quote(asked)}`);
}

export function runAction(job: Job, settings: StageSettings, instruction: Instruction): Action {
  const asked = networkOf(instruction);
  if (asked === 'host' && job.options.network === 'none')
    throw invalid('--network=host is refused, since the build is to have no network');
  const { env = [], user = '' } = settings.config;
  const notInImage = (pairs: Iterable<[string, string]>): string[] =>
    [...pairs].filter(([name]) => !env.some((each) => each.startsWith(`${name}=`))).map((pair) => pair.join('='));
  const args = notInImage(settings.args).sort();
  const proxies = notInImage(job.args.proxies.filter(([name]) => !settings.args.has(name)));
  const network = asked === 'none' ? 'none' : (job.options.network ?? 'host');
  const command: Command = {
    ...commandOf(instruction, settings.shell),
    env: [...env, ...args],
    cwd: settings.resolve('.'),
    network,
    user,
  };
  const shown = [
    ...(args.length > 0 ? [`|${args.length}`, ...args] : []),
    ...(command.script ? [command.script] : command.args),
  ];
  return {
    description: shown.join(' '),
    identity: JSON.stringify({ ...command, network: asked }),
    perform: (workspace) => execute(job, workspace, { ...command, env: [...command.env, ...proxies] }).then(() => ({})),
  };
}

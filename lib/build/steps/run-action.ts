// RUN.

import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { findAccount } from '../../runtime/accounts.js';
import { findRuntime } from '../../runtime/oci-runtime.js';
import { runInSandbox, type SandboxCommand, SCRIPT } from '../../runtime/sandbox.js';
import { hasCapability } from '../../sys/process/process.js';
import type { Job } from '../job.js';
import { type Instruction, jsonForm } from '../language/instruction.js';
import type { StageSettings } from '../language/stage-settings.js';
import { invalid } from '../language/words.js';
import type { Action } from './action.js';
import type { Workspace } from './workspace.js';

interface Command extends Omit<SandboxCommand, 'account' | 'mapping'> {
  user: string;
}

/** A lone heredoc is a script: for the shell, or with "#!" for its own interpreter. Others are the shell's to read. */
function commandOf({ text, heredocs, trailer }: Instruction, shell: string[]): Pick<Command, 'args' | 'script'> {
  const lone = heredocs.find(({ marker }) => marker === text)?.content;
  if (lone?.startsWith('#!')) return { args: [SCRIPT], script: lone };
  return { args: jsonForm(text) ?? [...shell, lone ?? text + trailer], script: undefined };
}

async function execute(
  { store, options, task }: Job,
  workspace: Workspace,
  { user, ...command }: Command,
): Promise<void> {
  const runtime = await findRuntime(options.runtime);
  if (!hasCapability('SYS_ADMIN')) {
    throw new OvermountError(
      'PRIVILEGE_REQUIRED',
      'RUN needs CAP_SYS_ADMIN: run as root or under "overmount unshare", or give the container --privileged',
    );
  }
  const account = await findAccount(workspace.path, user);
  await workspace.makeDirectory(command.cwd, { uid: 0, gid: 0 });
  const { exitCode, killer, complaint } = await runInSandbox(
    workspace.path,
    { ...command, account, mapping: store.mapping },
    { runtime, stage: () => store.stage(task.signal), onOutput: options.onOutput, signal: task.signal },
  );
  if (exitCode === 0) return;
  const problem = complaint ?? (killer ? `the runtime was ended by ${killer}` : `it exited with status ${exitCode}`);
  throw new OvermountError('BUILD_FAILED', problem, { exitCode: complaint ? undefined : (exitCode ?? undefined) });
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

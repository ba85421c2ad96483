// Carries out a RUN instruction.

import { abortable, OvermountError } from '../../common/errors.js';
import { formatPlatform, hostPlatform } from '../../common/platform.js';
import { findAccount } from '../../runtime/accounts.js';
import { findRuntime, type OnOutput } from '../../runtime/oci-runtime.js';
import { runInSandbox, type SandboxCommand, SCRIPT } from '../../runtime/sandbox.js';
import { hasCapability } from '../../sys/process/process.js';
import { hashOf } from '../cache/fingerprint.js';
import { type Instruction, jsonForm } from '../language/instruction.js';
import type { RunRequest } from '../language/run-request.js';
import type { StageSettings } from '../language/stage-settings.js';
import { invalid } from '../language/words.js';
import type { BuildState } from '../state.js';
import type { Action } from '../steps/action.js';
import type { Draft } from '../steps/draft.js';
import { ROOT } from '../steps/owners.js';
import { RunMounts, type WantedMount } from './run-mounts.js';
import { checkIds, explainFailure } from './subordinate-ids.js';

/** Plain data, since it goes into the cache key. */
interface Command
  extends Pick<SandboxCommand, 'args' | 'script' | 'env' | 'cwd' | 'hosts' | 'coversHostname' | 'capabilities'> {
  user: string;
  network: RunRequest['network'];
}

/** How much of the end of a step's output is kept, to tell why it failed. */
const TAIL = 8192;

/** A lone heredoc is a script: for the shell, or with "#!" for its own interpreter. Others are the shell's to read. */
function commandOf({ text, heredocs, trailer }: Instruction, shell: string[]): Pick<Command, 'args' | 'script'> {
  const lone = heredocs.find(({ marker }) => marker === text)?.content;
  if (lone?.startsWith('#!')) return { args: [SCRIPT], script: lone };
  return { args: jsonForm(text) ?? [...shell, lone ?? text + trailer], script: undefined };
}

/** Of two variables with one name, the later counts. */
const merged = (...pairs: string[]): string[] => [
  ...new Map(pairs.map((pair) => [pair.split('=', 1)[0], pair])).values(),
];

export class RunAction implements Action {
  readonly description: string;
  readonly #state: BuildState;
  readonly #command: Command;
  readonly #proxies: string[];
  readonly #architecture: string | undefined;
  readonly #mounts: RunMounts;
  readonly #onOutput: OnOutput;

  constructor(
    state: BuildState,
    settings: StageSettings,
    instruction: Instruction,
    request: Omit<RunRequest, 'mounts'> & { mounts: WantedMount[] },
    onOutput: OnOutput,
  ) {
    const { network, mounts, refusal } = request;
    if (refusal) throw new OvermountError('UNSUPPORTED', refusal);
    if (network === 'host' && state.options.network === 'none')
      throw invalid('--network=host is refused, since the build is to have no network');
    const { hosts, capabilities } = state.options;
    const { user = '', architecture } = settings.config;
    const { args, script } = commandOf(instruction, settings.shell);
    const [env, cwd] = [settings.environment, settings.resolve('.')];
    // As in BuildKit, what a step writes to /etc/hostname is part of the image.
    this.#command = { args, script, env, cwd, hosts, network, user, capabilities, coversHostname: false };
    const declared = [...settings.args].map((pair) => pair.join('=')).sort();
    this.description = [
      ...(declared.length > 0 ? [`|${declared.length}`, ...declared] : []),
      ...(script ? [script] : args),
    ].join(' ');
    this.#state = state;
    this.#proxies = [...settings.globals.proxies].map((pair) => pair.join('='));
    this.#architecture = architecture;
    this.#mounts = new RunMounts(state, mounts);
    this.#onOutput = onOutput;
  }

  async identity(): Promise<string | undefined> {
    return this.#mounts.identity && hashOf(this.#command, this.#mounts.identity);
  }

  async fingerprint(): Promise<string | undefined> {
    const mounts = await this.#mounts.fingerprint();
    return mounts && hashOf(this.#command, mounts);
  }

  async perform(draft: Draft): Promise<undefined> {
    const { store, options } = this.#state;
    const runtime = await findRuntime(options.runtime);
    if (!hasCapability('SYS_ADMIN')) {
      throw new OvermountError(
        'PRIVILEGE_REQUIRED',
        'RUN needs CAP_SYS_ADMIN: run as root or under "overmount unshare", or give the container --privileged',
      );
    }
    const { user, network, env, ...command } = this.#command;
    await (await draft.plan()).makeDirectory(command.cwd, async () => ROOT);
    const { path } = await draft.workspace();
    const account = await findAccount(path, user);
    checkIds(store.mapping, account);
    await using _mounted = { [Symbol.asyncDispose]: () => this.#mounts.release() };
    await this.#mounts.prepare();
    const { mounts, agent, env: secrets } = this.#mounts;
    const sharedMemory = options.shmSize ? [{ type: 'tmpfs', target: '/dev/shm', size: options.shmSize } as const] : [];
    await this.#run(runtime, path, {
      ...command,
      env: merged(...this.#proxies, ...(agent ? [`SSH_AUTH_SOCK=${agent}`] : []), ...env, ...secrets),
      network: network === 'none' ? 'none' : options.network,
      account,
      mapping: store.mapping,
      memory: options.memory,
      mounts: [...sharedMemory, ...mounts],
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#mounts[Symbol.asyncDispose]();
  }

  async #run(runtime: string, tree: string, command: SandboxCommand): Promise<void> {
    const { store, task } = this.#state;
    const { secrets } = this.#state.resources;
    const filters = { stdout: secrets.filter(), stderr: secrets.filter() };
    let tail = '';
    const onOutput = (chunk: Buffer | undefined, stream: 'stdout' | 'stderr'): unknown => {
      const shown = filters[stream](chunk);
      tail = (tail + shown.subarray(-TAIL).toString('latin1')).slice(-TAIL);
      return shown.length > 0 ? this.#onOutput(shown, stream) : undefined;
    };
    const how = { runtime, stage: () => store.stage(task.signal), onOutput, signal: task.signal };
    const { exitCode, killer, runtimeError, outOfMemory } = await runInSandbox(tree, command, how);
    for (const stream of ['stdout', 'stderr'] as const)
      await abortable(Promise.resolve(onOutput(undefined, stream)), task.signal);
    if (exitCode === 0) return;
    if (outOfMemory)
      throw new OvermountError('BUILD_FAILED', `it needed more than its ${command.memory} bytes of memory`);
    const problem = secrets.hide(
      runtimeError ?? (killer ? `the runtime was ended by ${killer}` : `it exited with status ${exitCode}`),
    );
    const isForeign = /exec format error/i.test(problem + tail) && this.#architecture !== hostPlatform().architecture;
    const advice = isForeign
      ? `this is ${formatPlatform(hostPlatform())}, so ${this.#architecture} needs an emulator in binfmt_misc, or FROM --platform=$BUILDPLATFORM`
      : explainFailure(store.mapping, `${problem} ${tail}`, this.description);
    const details = { exitCode: runtimeError ? undefined : (exitCode ?? undefined) };
    throw new OvermountError('BUILD_FAILED', advice ? `${problem}; ${advice}` : problem, details);
  }
}

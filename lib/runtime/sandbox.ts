// Runs one command in a mounted tree, and leaves nothing of its own there or anywhere else.

import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { abortable, offAbort, onAbort, throwIfAborted } from '../common/errors.js';
import type { Scratch } from '../sys/mounts/scratch.js';
import { RuntimeBundle } from './bundle.js';
import { MountPoints } from './mounts/mount-points.js';
import { type MountSetOptions, mountSetOf } from './mounts/mount-set.js';
import { PointRecords } from './mounts/point-records.js';
import { type Exit, execErrorIn, memoryCgroupOf, type OnOutput, runtimeErrorIn } from './oci-runtime.js';
import { controllersFor, runtimeSpec, type Sandbox } from './spec.js';
import { Cgroup, countOomKills } from './supervision/cgroup.js';
import { CommandStreams } from './supervision/command-streams.js';
import { RuntimeProcess } from './supervision/runtime-process.js';
import { Watchdog } from './supervision/watchdog.js';

export { SCRIPT } from './mounts/mount-set.js';

export interface SandboxCommand extends Omit<Sandbox, 'rootfs' | 'mounts' | 'cgroupsPath'>, MountSetOptions {}

interface RuntimeOptions {
  /** The OCI runtime's path. */
  runtime: string;
  /** Returns an empty directory. It is used only if the system has no temporary folder. */
  stage(): Promise<Scratch>;
  /** Kills the command. */
  signal: AbortSignal | undefined;
}

export interface SuperviseOptions extends RuntimeOptions {
  streams: CommandStreams;
  /** For a tree that others may read, or run commands in, meanwhile. */
  pointRecords?: PointRecords;
  /** Called when the runtime is running. The command is not yet. */
  onSpawn(runtime: RuntimeProcess): void;
}

export interface Outcome extends Exit {
  /** The signal that was asked for, if the command had to be killed in its place. */
  killedFor: NodeJS.Signals | undefined;
  outOfMemory: boolean;
}

/** Runs a command to its end. When this returns, none of its processes is left. */
export async function supervise(
  tree: string,
  command: SandboxCommand,
  supervision: SuperviseOptions,
): Promise<Outcome> {
  const { runtime, stage, signal, streams, onSpawn } = supervision;
  const [id, mountSet] = [`overmount-${randomBytes(12).toString('hex')}`, await mountSetOf(command)];
  await using bundle = await RuntimeBundle.make(mountSet.bytes, mountSet.owner.gid, stage);
  const located = Cgroup.locate(id);
  const watched = { runtime, id, bundle: bundle.path, cgroup: located?.directory };
  await using watchdog = new Watchdog(watched);
  await using cgroup = located;
  const cgroupsPath = await cgroup?.make(watchdog.pid, controllersFor(command), signal);
  const pointRecords = supervision.pointRecords ?? new PointRecords(join(bundle.path, 'points'));
  await using points = new MountPoints(tree, mountSet.owner, pointRecords);
  const mounts = await points.provide({ ...(await mountSet.prepare(bundle.path)), cwd: command.cwd }, false, signal);
  const rootfs = command.mapping ? await bundle.expose(tree) : tree;
  const spec = runtimeSpec({ ...command, rootfs, mounts, cgroupsPath });
  writeFileSync(join(bundle.path, 'config.json'), JSON.stringify(spec), { mode: 0o600 });

  const hasLimit = command.memory !== undefined;
  // On cgroup v1, the count of kills goes with the runtime's cgroup.
  const flags = hasLimit && !cgroup && basename(runtime) === 'runc' ? ['--keep'] : [];
  throwIfAborted(signal);
  await using child = new RuntimeProcess(watched, flags, streams, watchdog);
  const kill = (): void => child.kill('SIGKILL');
  onAbort(signal, kill);
  onSpawn(child);
  const [exitCode, killer] = await child.ended.finally(() => offAbort(signal, kill));
  const hasStarted = (await child.started) !== undefined;
  if (hasStarted) streams.flow();
  streams.close();
  const kept = flags.length > 0 ? await memoryCgroupOf(bundle.path, id) : undefined;
  const events = kept ? join(kept, 'memory.oom_control') : cgroup && join(cgroup.directory, 'memory.events');
  const outOfMemory = hasLimit && events !== undefined && (await countOomKills(events)) > 0;
  const runtimeError = hasStarted
    ? execErrorIn(command.args[0] ?? '', exitCode, streams.opening)
    : exitCode === 0
      ? undefined
      : ((await runtimeErrorIn(bundle.path)) ?? `${basename(runtime)} ended with ${killer ?? `status ${exitCode}`}`);
  return { exitCode, killer, runtimeError, killedFor: child.killedFor, outOfMemory };
}

export interface SandboxOptions extends RuntimeOptions {
  onOutput: OnOutput;
}

/** Runs a command that has no input, in a tree that nothing else uses. If `onOutput` fails, the command is killed. */
export async function runInSandbox(tree: string, command: SandboxCommand, options: SandboxOptions): Promise<Outcome> {
  const streams = new CommandStreams(undefined);
  let child: RuntimeProcess | undefined;
  let failure: { error: unknown } | undefined;
  const forward = async (name: 'stdout' | 'stderr'): Promise<void> => {
    for await (const chunk of streams[name]) {
      try {
        if (!failure) await abortable(Promise.resolve(options.onOutput(chunk, name)), options.signal);
      } catch (error) {
        failure ??= { error };
        child?.kill('SIGKILL');
      }
    }
  };
  const forwarded = Promise.all([forward('stdout'), forward('stderr')]);
  streams.stdin.end();
  const onSpawn = (spawned: RuntimeProcess): void => {
    child = spawned;
    streams.flow();
  };
  const exit = await supervise(tree, command, { ...options, streams, onSpawn }).finally(() => {
    streams.close();
    return forwarded;
  });
  if (failure) throw failure.error;
  throwIfAborted(options.signal);
  return exit;
}

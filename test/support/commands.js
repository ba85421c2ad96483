// Containers to run commands in, and what a command could leave behind.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { load } from 'overmount';
import { onTestFinished } from 'vitest';
import { baseArchive } from './build.js';
import { openRepo } from './images.js';
import { PROJECT, run } from './system.js';

export const sh = (script) => ['sh', '-c', script];

/** A container of the busybox image. `config` goes on top of that image's. */
export async function testBox({ config, create, ...options } = {}) {
  const repo = await openRepo(options);
  onTestFinished(() => repo.close());
  let [image] = await load(repo, await baseArchive());
  if (config) image = await (await repo.containers.create(image)).commit({ config });
  const box = await repo.containers.create(image, create);
  /** Gives the output of a script that has to succeed. */
  async function output(script, more) {
    const { exitCode, stdout, stderr } = await box.run(sh(script), more);
    if (exitCode !== 0) throw new Error(`${script}: ${exitCode}: ${stderr}${stdout}`);
    return stdout.trimEnd();
  }
  return { repo, image, box, output };
}

/** A script that says when it is running, and then waits. Its `sleep` shows in `processesWith(marker)`. */
export const waiting = (marker = 1000) => sh(`echo up; exec sleep ${marker}`);

/** A number of seconds that no other test sleeps for. */
export const newMarker = () => `${1e8 + Math.floor(Math.random() * 1e8)}`;

/** Spawns a command, and waits for its first output. */
export async function started(box, argv, options) {
  const command = box.spawn(argv, options);
  await Promise.race([once(command.stdout, 'data'), command.exited]);
  return command;
}

/** The command lines that contain `text`. */
export function processesWith(text) {
  return readdirSync('/proc').flatMap((pid) => {
    try {
      const line = /^\d+$/.test(pid) ? readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' ') : '';
      return line.includes(text) ? line : [];
    } catch {
      return [];
    }
  });
}

/** The cgroups whose names are among `ids`. Those of other tests come and go while this looks. */
export function cgroupsNamed(ids) {
  const all = run('sh', ['-c', 'find /sys/fs/cgroup -type d -name "overmount-*" 2> /dev/null; true']).split('\n');
  return all.filter((path) => ids.includes(path.split('/').at(-1)));
}

/** The runtime's ID for a command, from its /proc/self/cgroup. */
export const idIn = (text) => /overmount-[0-9a-f]{24}/.exec(text)[0];

/** Starts another Node, in which `body` has the container as `box`. */
export function inAnotherProcess(repo, box, body, options) {
  const source = `import { Repository } from 'overmount';
    const repo = await Repository.open(${JSON.stringify(repo.path)}, { sync: false });
    const box = await repo.containers.get('${box.id}');
    ${body}`;
  const child = spawn(process.execPath, ['--input-type=module'], {
    cwd: PROJECT,
    stdio: ['pipe', 'pipe', 'inherit'],
    ...options,
  });
  child.stdin.end(source);
  onTestFinished(() => child.kill('SIGKILL'));
  return Object.assign(child, { ended: once(child, 'close') });
}

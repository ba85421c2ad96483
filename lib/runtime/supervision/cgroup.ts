// On cgroup v2, a cgroup for one command beneath the caller's. Left to itself a runtime makes one beside the caller's,
// out of reach of its limits and of whoever stops it. On v1 a runtime does the right thing.
//
//   CALLER/overmount-ID/command    made by the runtime
//   CALLER/overmount-ID/watchdog   while this has a process, the runtime cannot turn CALLER into a threaded cgroup
//   CALLER/overmount-caller        CALLER's own processes, while a command has limits: the kernel gives controllers only
//                                  to the children of a cgroup that has none

import { existsSync, readFileSync, statfsSync } from 'node:fs';
import { constants, mkdir, readdir, readFile, rmdir, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { ifExists, OvermountError, systemCode } from '../../common/errors.js';
import { foldersIn } from '../../common/list-directory.js';
import { quote } from '../../common/text.js';
import { Lock } from '../../sys/files/lock.js';

const ROOT = '/sys/fs/cgroup';
const CGROUP2_MAGIC = 0x63677270;
const LEAF = 'overmount-caller';
const MAX_ATTEMPTS = 20;

const write = (directory: string, name: string, text: string): Promise<void> =>
  writeFile(join(directory, name), text, { flag: constants.O_WRONLY });
const wordsIn = async (directory: string, name: string): Promise<string[]> =>
  (await readFile(join(directory, name), 'latin1')).split(/\s+/).filter(Boolean);
const succeeds = (attempt: Promise<unknown>): Promise<boolean> =>
  attempt.then(
    () => true,
    () => false,
  );

export const isUnified = (): boolean => existsSync(ROOT) && statfsSync(ROOT).type === CGROUP2_MAGIC;

/** Moves processes until `goal` is reached. They may fork and end meanwhile. */
async function moveUntil(from: string, to: string, goal: () => Promise<void>): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    // A process of another PID namespace shows as 0, which would mean ourselves.
    for (const pid of await wordsIn(from, 'cgroup.procs'))
      if (pid !== '0') await succeeds(write(to, 'cgroup.procs', pid));
    try {
      return await goal();
    } catch (error) {
      if (systemCode(error) !== 'EBUSY' || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}

async function removeWithChildren(directory: string): Promise<void> {
  for (const name of await foldersIn(directory)) await ifExists(rmdir(join(directory, name)));
  await ifExists(rmdir(directory));
}

export class Cgroup implements AsyncDisposable {
  readonly directory: string;
  readonly #parent: string;
  readonly #leaf: string;
  #isMade = false;

  private constructor(parent: string, id: string) {
    this.#parent = parent;
    this.#leaf = join(parent, LEAF);
    this.directory = join(parent, id);
  }

  /** Chooses a path, and creates nothing yet. Returns undefined on cgroup v1. */
  static locate(id: string): Cgroup | undefined {
    const own = isUnified() ? /^0::(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1] : undefined;
    return own === undefined ? undefined : new Cgroup(join(ROOT, basename(own) === LEAF ? dirname(own) : own), id);
  }

  /** Gives the `cgroupsPath`, or undefined if this process may not make cgroups and no controller is needed. */
  async make(watchdog: number | undefined, controllers: string[], signal: AbortSignal | undefined) {
    try {
      using _turn = await Lock.acquire(this.#parent, { signal });
      await mkdir(this.directory);
      this.#isMade = true;
      await mkdir(join(this.directory, 'watchdog'));
      if (watchdog) await write(join(this.directory, 'watchdog'), 'cgroup.procs', `${watchdog}`);
      await this.#enable(controllers);
      return join(this.directory.slice(ROOT.length), 'command');
    } catch (cause) {
      if (!['EACCES', 'EPERM', 'EROFS', 'ENOENT', 'EBUSY', 'ENOTSUP'].includes(systemCode(cause) ?? '')) throw cause;
      if (controllers.length > 0) throw this.#unusable(`cannot be divided (${systemCode(cause)})`, cause);
      return undefined;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#isMade) return;
    using _turn = await Lock.acquire(this.#parent);
    const [watchdog, isDivided] = [join(this.directory, 'watchdog'), existsSync(this.#leaf)];
    if (existsSync(watchdog)) await moveUntil(watchdog, isDivided ? this.#leaf : this.#parent, () => rmdir(watchdog));
    await removeWithChildren(this.directory);
    // If this fails the caller stays one level down, under the same limits.
    if (isDivided) await succeeds(this.#reunite());
  }

  async #enable(controllers: string[]): Promise<void> {
    if (controllers.length === 0) return;
    const available = await wordsIn(this.#parent, 'cgroup.controllers');
    const lacking = controllers.find((name) => !available.includes(name));
    if (lacking) throw this.#unusable(`has no ${lacking} controller`);
    const enable = () => write(this.#parent, 'cgroup.subtree_control', controllers.map((name) => `+${name}`).join(' '));
    if (await succeeds(enable())) return;
    await mkdir(this.#leaf, { recursive: true });
    await moveUntil(this.#parent, this.#leaf, enable);
  }

  /** After the last command, puts the caller's cgroup back as it was. */
  async #reunite(): Promise<void> {
    // One that a killed process has left is empty. One that is in use has its watchdog, and makes this fail.
    for (const name of (await readdir(this.#parent)).filter((each) => /^overmount-[0-9a-f]+$/.test(each))) {
      await ifExists(rmdir(join(this.#parent, name, 'watchdog')));
      await removeWithChildren(join(this.#parent, name));
    }
    const enabled = await wordsIn(this.#parent, 'cgroup.subtree_control');
    await write(this.#parent, 'cgroup.subtree_control', enabled.map((name) => `-${name}`).join(' '));
    await moveUntil(this.#leaf, this.#parent, () => rmdir(this.#leaf));
  }

  #unusable(problem: string, cause?: unknown): OvermountError {
    const advice = 'start this process in a cgroup of its own, as "systemd-run [--user] --scope -p Delegate=yes" does';
    const message = `limits need a cgroup, and ${quote(this.#parent)} ${problem}; ${advice}`;
    return new OvermountError('UNSUPPORTED', message, { path: this.#parent, cause });
  }
}

/** Counts the processes killed for lack of memory, from memory.events or, on v1, memory.oom_control. */
export async function countOomKills(file: string): Promise<number> {
  return Number(/^oom_kill (\d+)/m.exec((await ifExists(readFile(file, 'latin1'))) ?? '')?.[1] ?? 0);
}

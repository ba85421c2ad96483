// A child process that costs the same to start however much memory this one has.
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { systemCode } from '../../common/errors.js';
import { encodeName } from '../../common/text.js';
import { addon, awaitNative, callNative } from '../addon.js';
import type { Handle } from '../files/handle.js';

export type ChildExit = [exitCode: number | null, signal: NodeJS.Signals | null];

function nameOf(signal: number): NodeJS.Signals {
  const [name = `SIG${signal}`] = Object.entries(constants.signals).find(([, number]) => number === signal) ?? [];
  return name as NodeJS.Signals;
}

export class Child {
  readonly pid: number;
  readonly ended: Promise<ChildExit>;
  #isRunning = true;

  /** `files` become its descriptors from 0 on. It leads a session of its own, so it has no terminal of ours. */
  constructor(path: string, args: readonly string[], env: NodeJS.ProcessEnv, files: readonly Handle[]) {
    const argv = [path, ...args].map((word) => encodeName(word));
    const environment = Object.entries(env).map(([name, value]) => Buffer.from(`${name}=${value}`));
    const boxes = files.map(({ box }) => box);
    this.pid = callNative(() => addon.spawn(encodeName(path), argv, environment, boxes));
    this.ended = this.#reap(path);
  }

  kill(signal: NodeJS.Signals): void {
    if (this.#isRunning) process.kill(this.pid, signal);
  }

  async #reap(path: string): Promise<ChildExit> {
    // Waiting takes a thread. Where there is none to be had, the child is running all the same.
    const wait = (): Promise<void> =>
      awaitNative(() => addon.awaitExit(this.pid), path).catch((error) =>
        systemCode(error) === 'EAGAIN' ? setTimeout(50).then(wait) : Promise.reject(error),
      );
    await wait().finally(() => {
      this.#isRunning = false;
    });
    const status = callNative(() => addon.reap(this.pid), path);
    return status < 0 ? [null, nameOf(-status)] : [status, null];
  }
}

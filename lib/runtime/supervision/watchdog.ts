// A shell that ends a command, and clears up after it, if this process dies first. Nothing else outlives a SIGKILL.

import { type ChildProcess, spawn } from 'node:child_process';
import type { Handle } from '../../sys/files/handle.js';
import { createPipe } from '../../sys/process/pipes.js';

// A line on standard input dismisses it. Descriptor 3 ends when the runtime does, which may be only starting.
const SCRIPT = `
runtime=$1 id=$2 bundle=$3 cgroup=$4
read -r _ && exit
while :; do "$runtime" --root "$bundle/state" kill "$id" KILL; sleep 0.1; done &
read -r _ <&3
kill $!
"$runtime" --root "$bundle/state" delete --force "$id"
if [ -n "$cgroup" ]; then
  echo $$ > "$cgroup/../cgroup.procs" || echo $$ > "$cgroup/../overmount-caller/cgroup.procs"
  for pause in 0 0.2 1; do sleep $pause; rmdir "$cgroup"/*/; rmdir "$cgroup" && break; done
fi
umount -l "$bundle" && rmdir "$bundle" "\${bundle%/*}"`;

export interface Watched {
  runtime: string;
  id: string;
  bundle: string;
  /** The directory of the command's cgroup, if we make one. */
  cgroup: string | undefined;
}

export class Watchdog implements AsyncDisposable {
  /** For the runtime to inherit. */
  readonly lifeline: Handle;
  readonly #shell: ChildProcess;
  readonly #ended: Promise<unknown>;

  constructor({ runtime, id, bundle, cgroup = '' }: Watched) {
    const pipe = createPipe();
    using reader = pipe.reader;
    this.lifeline = pipe.writer;
    this.#shell = spawn('/bin/sh', ['-c', SCRIPT, 'overmount-watchdog', runtime, id, bundle, cgroup], {
      stdio: ['pipe', 'ignore', 'ignore', reader.fd],
      env: { PATH: `${process.env.PATH ?? '/usr/sbin'}:/usr/bin:/bin` },
      cwd: '/',
      detached: true,
    });
    // Without a shell there is no watchdog, and the command runs without one.
    this.#ended = new Promise((resolve) => this.#shell.once('close', resolve).on('error', resolve));
    this.#shell.stdin?.on('error', () => {});
  }

  get pid(): number | undefined {
    return this.#shell.pid;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.lifeline[Symbol.dispose]();
    this.#shell.stdin?.end('\n');
    await this.#ended;
  }
}

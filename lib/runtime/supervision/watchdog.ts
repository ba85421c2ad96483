// A shell that ends a command, and clears up after it, if this process dies first. Nothing else outlives a SIGKILL.

import { constants, writeFileSync } from 'node:fs';
import { isNotExist } from '../../common/errors.js';
import { Handle } from '../../sys/files/handle.js';
import { Child } from '../../sys/process/child.js';
import { createPipe } from '../../sys/process/pipes.js';

// A line on standard input dismisses it. Descriptor 3 ends when the runtime does, which may be only starting.
const SCRIPT = `
runtime=$1 id=$2 bundle=$3 cgroup=$4
cd /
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
  /** A descriptor for the runtime to inherit, so that the watchdog sees it end. */
  readonly lifeline: Handle;
  /** Both ends, so that a write to it never raises SIGPIPE. */
  readonly #orders: ReturnType<typeof createPipe>;
  readonly #shell: Child | undefined;

  constructor({ runtime, id, bundle, cgroup = '' }: Watched) {
    using nothing = Handle.open('/dev/null', constants.O_WRONLY);
    const life = createPipe();
    using lifeReader = life.reader;
    this.lifeline = life.writer;
    this.#orders = createPipe();
    const args = ['-c', SCRIPT, 'overmount-watchdog', runtime, id, bundle, cgroup];
    const env = { PATH: `${process.env.PATH ?? '/usr/sbin'}:/usr/bin:/bin` };
    try {
      this.#shell = new Child('/bin/sh', args, env, [this.#orders.reader, nothing, nothing, lifeReader]);
    } catch (error) {
      // Without a shell there is no watchdog, and the command runs without one.
      if (isNotExist(error)) return;
      this.#close();
      throw error;
    }
  }

  get pid(): number | undefined {
    return this.#shell?.pid;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    writeFileSync(this.#orders.writer.procPath, '\n');
    this.#close();
    await this.#shell?.ended;
  }

  #close(): void {
    for (const handle of [this.lifeline, ...Object.values(this.#orders)]) handle[Symbol.dispose]();
  }
}

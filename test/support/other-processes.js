// Other processes that use a repository or its mounts. Each is killed when the test ends, if not before.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { PROJECT } from './system.js';

/** Starts a program, and waits for its first line. Gives the function that kills it, with `pid` and `ask`. */
export async function background([program, ...args], options) {
  const child = spawn(program, args, { cwd: PROJECT, stdio: ['pipe', 'pipe', 'inherit'], ...options });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  onTestFinished(kill);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  if ((await lines.next()).done) throw new Error(`${program} ended before it was ready`);
  const ask = async (question) => {
    child.stdin.write(`${question}\n`);
    return JSON.parse((await lines.next()).value);
  };
  return Object.assign(kill, { pid: child.pid, ask });
}

/** A process that runs `body` with `repo` open. `ask` then gives the value of an expression there, or its error's code. */
export function holder(repo, body, wrapper = []) {
  const source = `
    import fs from 'node:fs';
    import { createInterface } from 'node:readline';
    import { Repository } from 'overmount';
    const repo = await Repository.open(${JSON.stringify(repo.path)});
    ${body};
    console.log('ready');
    for await (const line of createInterface(process.stdin))
      console.log(JSON.stringify((await eval(\`(async () => \${line})()\`).catch((error) => error.code)) ?? null));`;
  return background([...wrapper, process.execPath, '--input-type=module', '-e', source]);
}

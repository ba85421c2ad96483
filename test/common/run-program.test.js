import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { runProgram } from '../../dist/common/run-program.js';
import { fails, tempDir } from '../support/system.js';

const shell = (script, options) => runProgram('sh', ['-c', script], options);

function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** A script that starts a child of its own, and a function that waits for that child's ID. */
function withGrandchild() {
  const path = join(tempDir(), 'pid');
  const started = async () => {
    await vi.waitUntil(() => existsSync(path), 10_000);
    return Number(readFileSync(path, 'utf8'));
  };
  return { script: `sleep 60 & echo $! >${path}.new; mv ${path}.new ${path}; wait`, started };
}

test('gives the status and each output, and feeds each input', async () => {
  const result = await shell('cat; cat <&4 >&3; echo oops >&2; exit 3', { input: 'in', descriptors: ['', 'secret'] });
  expect([result.status, `${result.stdout}`, result.stderr, `${result.outputs[0]}`]).toEqual([
    3,
    'in',
    'oops\n',
    'secret',
  ]);
  expect((await shell('kill -TERM $$', { input: Buffer.alloc(2 ** 20) })).status).toBe('SIGTERM');
});

test('a program that is missing, prints too much or takes too long is named', async () => {
  await expect(runProgram('no-such-program', [])).rejects.toMatchObject({
    code: 'UNSUPPORTED',
    message: 'the program no-such-program is not installed',
  });
  await expect(runProgram('yes', [], { maxOutput: 10 })).rejects.toThrow('the program yes printed more than 10 bytes');
  await expect(runProgram('sleep', ['60'], { timeout: 1 })).rejects.toThrow('the program sleep did not finish in 1 ms');
  expect((await shell('yes | head -c 1000000 >&2')).stderr).toHaveLength(2 ** 16);
});

test('an abort ends every process of its session', async () => {
  const [{ script, started }, abort] = [withGrandchild(), new AbortController()];
  const failure = fails(shell(script, { signal: abort.signal, session: 'outlives-parent' }), 'ABORTED');
  const pid = await started();
  abort.abort();
  await failure;
  await vi.waitUntil(() => !isRunning(pid), 10_000);
});

test('a session can die with a parent that is killed', async () => {
  const { script, started } = withGrandchild();
  const source = `const { runProgram } = await import(process.argv[1]);
    await runProgram('sh', ['-c', process.argv[2]], { session: 'dies-with-parent' });`;
  const module = new URL('../../dist/common/run-program.js', import.meta.url).href;
  const parent = spawn(process.execPath, ['--input-type=module', '-e', source, module, script]);
  const pid = await started();
  expect(isRunning(pid)).toBe(true);
  parent.kill('SIGKILL');
  await vi.waitUntil(() => !isRunning(pid), 10_000);
});

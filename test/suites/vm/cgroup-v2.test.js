// The development machine has cgroup v1. Here there is only v2, and the caller shares a cgroup with other processes, as a
// service or a login session does.
import { once } from 'node:events';
import * as fs from 'node:fs';
import { build } from 'overmount';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { contextOf, FROM } from '../../support/build.js';
import { inAnotherProcess, newMarker, processesWith, sh, testBox } from '../../support/commands.js';
import { fails, needs } from '../../support/system.js';

needs('mount', 'runc', 'busybox');

const ROOT = '/sys/fs/cgroup';
const SERVICE = `${ROOT}/service`;
const MiB = 2 ** 20;
const read = (path) => fs.readFileSync(path, 'utf8').trim();

beforeAll(() => {
  fs.writeFileSync(`${ROOT}/cgroup.subtree_control`, '+memory +cpu +pids');
  fs.mkdirSync(SERVICE);
  fs.writeFileSync(`${SERVICE}/cgroup.procs`, '0');
});

afterAll(() => fs.writeFileSync(`${ROOT}/cgroup.procs`, '0'));

const children = () => fs.readdirSync(SERVICE).filter((name) => !name.includes('.'));

function expectAsItWas() {
  const state = ['cgroup.type', 'cgroup.subtree_control'].map((name) => read(`${SERVICE}/${name}`));
  expect([read('/proc/self/cgroup'), children(), state]).toEqual(['0::/service', [], ['domain', '']]);
}

test("commands and build steps stay beneath the caller's cgroup, and leave it as it was", async () => {
  const { repo, output } = await testBox();
  const beneath = expect.stringMatching(/^0::\/service\/overmount-\w+\/command\n?$/);
  let printed = '';
  const onOutput = (chunk) => (printed += chunk);
  await build(repo, { context: contextOf(`${FROM}RUN cat /proc/self/cgroup`), pull: 'never', onOutput });
  expect([await output('cat /proc/self/cgroup'), printed]).toEqual([beneath, beneath]);
  expectAsItWas();
});

test('limits hold there, while other commands start and end', async () => {
  const { box, output } = await testBox();
  const limits = { memory: 48 * MiB, cpus: 0.5, pids: 30 };
  const command = box.spawn(sh('cat /proc/self/cgroup; read go; exec dd if=/dev/zero of=/dev/null bs=99M'), limits);
  const path = `${await once(command.stdout, 'data')}`.trim().slice('0::'.length);
  expect(await output('cat /proc/self/cgroup')).toMatch(/^0::\/service\/overmount-\w+\/command$/);
  expect(await box.run(sh('exit 137'), limits)).toMatchObject({ exitCode: 137, outOfMemory: false });
  const files = ['memory.max', 'memory.swap.max', 'cpu.max', 'pids.max'].map((name) => read(`${ROOT}${path}/${name}`));
  expect([path.split('/')[1], ...files]).toEqual(['service', `${48 * MiB}`, '0', '50000 100000', '30']);
  command.stdin.end('\n');
  expect(await command.exited).toMatchObject({ signal: 'SIGKILL', outOfMemory: true });
  expectAsItWas();
});

test('a killed caller leaves no process or cgroup of its command', async () => {
  const [{ repo, box, output }, marker] = [await testBox(), newMarker()];
  const argv = JSON.stringify(sh(`echo up; sleep ${marker}`));
  const child = inAnotherProcess(repo, box, `box.spawn(${argv}, { pids: 30 }).stdout.pipe(process.stdout)`);
  await once(child.stdout, 'data');
  child.kill('SIGKILL');
  await expect
    .poll(() => [processesWith(marker), children()], { timeout: 120_000 })
    .toEqual([[], ['overmount-caller']]);
  await output('true');
  expectAsItWas();
});

test('a controller that the caller was not given is named', async () => {
  const { box } = await testBox();
  fs.writeFileSync(`${ROOT}/cgroup.subtree_control`, '-cpu');
  await fails(box.run(['id'], { cpus: 1 }), 'UNSUPPORTED', /has no cpu controller.*Delegate=yes/);
  expectAsItWas();
});

import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { BASE, baseArchive, contextOf, FROM } from '../../support/build.js';
import { command, launch } from '../../support/cli.js';
import { newMarker, processesWith, sh } from '../../support/commands.js';
import { startRegistry } from '../../support/docker-registry.js';
import { machine, SUBORDINATE } from '../../support/machine.js';
import { mountsUnder, needs, run, tempDir } from '../../support/system.js';

needs('mount', 'runc', 'busybox', 'newuidmap', 'script', 'docker-registry');

async function withBase() {
  const cli = command();
  cli.ok('load', '-i', await baseArchive());
  return { ...cli, containers: () => JSON.parse(cli.ok('containers', '--json')) };
}

test('run keeps its container for exec, unless it is to remove it, and both end as their command does', async () => {
  const cli = await withBase();
  const first = cli.attempt(['run', '--name', 'job', BASE, ...sh('echo out; echo err >&2; echo x > /made; exit 7')]);
  expect(first).toMatchObject({ status: 7, stdout: 'out\n', stderr: 'err\n' });
  expect(cli.attempt(['exec', '-i', 'job', 'cat', '/made', '-'], { input: 'y' }).stdout).toBe('x\ny');
  expect(cli.attempt(['run', '--rm', BASE, 'cat'], { input: 'unread' })).toMatchObject({ status: 0, stdout: '' });
  expect([cli.ok('diff', 'job'), cli.containers().length, mountsUnder(cli.root)]).toEqual(['A /made', 1, []]);
});

test('flags before the image are ours, and those after it go to the entrypoint', async () => {
  const [cli, shared] = [await withBase(), tempDir()];
  writeFileSync(join(shared, 'file'), 'bound');
  cli.ok('build', '-t', 'echo', contextOf(`${FROM}ENTRYPOINT ["busybox", "echo"]\nCMD ["default"]`));
  expect(cli.ok('run', '--rm=true', 'echo')).toBe('default');
  expect(cli.ok('run', '-ie', 'A', 'echo', '--help', '--root', '--', '--rm=false')).toBe('--help --root -- --rm=false');
  const flags = ['-e', 'A=a=b', '-eB', '-w/tmp', '-u', 'app', '-v', './file:/f:ro', '--tmpfs', '/t:size=1m'];
  const script = 'echo $A $B $C $PWD $(id -u) $(cat /f); touch /t/a /tmp/a';
  const options = { cwd: shared, env: { ...process.env, B: 'passed', C: 'kept back' } };
  expect(cli.attempt(['run', ...flags, '--read-only', '--entrypoint=sh', 'echo', '-c', script], options)).toMatchObject(
    {
      stdout: 'a=b passed /tmp 1000 bound\n',
      stderr: 'touch: /tmp/a: Read-only file system\n',
    },
  );
});

test("failures have podman's statuses and one line", async () => {
  const cli = await withBase();
  for (const [words, status, message] of [
    [['run', '--rm', BASE, 'absent'], 127, 'not found'],
    [['run', '--rm', BASE, '/etc/motd'], 126, 'permission denied'],
    [['run', '--pull', 'never', 'absent'], 125, 'pulling is off'],
    [['run', '--memory', '1k', BASE], 125, 'memory'],
    [['exec', 'absent', 'id'], 125, 'absent'],
    [['run', '--rm', '--timeout', '0.2', BASE, 'sleep', '99'], 137, 'killed after 0.2 s'],
    [['run', '--rm', '-m', '32m', BASE, 'dd', 'if=/dev/zero', 'of=/dev/null', 'bs=99M'], 137, 'out of memory'],
  ]) {
    const stderr = expect.stringMatching(`^overmount: .*${message}.*\n$`);
    expect(cli.attempt(words), words.join(' ')).toMatchObject({ status, stdout: '', stderr });
  }
  expect([cli.attempt(['run', '-v', 'named:/a', BASE]).status, cli.containers()]).toEqual([125, []]);
});

test.each([
  ['SIGTERM', 'trap "exit 5" TERM; echo up; while :; do sleep 0.02; done', 5],
  ['SIGINT', 'echo up; exec sleep 99', 130],
])('%s is passed on', async (signal, script, status) => {
  const cli = await withBase();
  const child = launch([...cli.argv, 'run', '--rm', BASE, ...sh(script)]);
  await once(child.stdout, 'readable');
  await expect
    .poll(() => processesWith(signal === 'SIGINT' ? 'sleep 99 ' : script), { timeout: 60_000 })
    .not.toEqual([]);
  child.kill(signal);
  expect([await child.ended, cli.containers()]).toMatchObject([{ status, stderr: '' }, []]);
});

test('a command ends when the reader of its output has left', async () => {
  const cli = await withBase();
  const words = [...cli.argv, 'run', '--rm', BASE, ...sh('while :; do echo y; done 2> /dev/null')];
  expect(run('bash', ['-c', '"$@" | head -1; echo $PIPESTATUS', 'bash', ...words])).toBe('y\n141\n');
});

test("with -it, the command's terminal has our size and our keys, and ours is put back", async () => {
  const cli = await withBase();
  const words = [...cli.argv, 'run', '--rm', '-it', BASE, ...sh('busybox stty size; read a; echo got $a; exit 4')];
  const line = `stty rows 11 cols 33; ${words.map((word) => `'${word}'`).join(' ')}; echo status $?; stty -a`;
  const child = launch(['script', '-qec', line, '/dev/null'], { stdio: 'pipe' });
  await once(child.stdout, 'readable');
  child.stdin.write('keys\r');
  expect((await child.ended).stdout).toMatch(/^11 33\s+keys\s+got keys\s+status 4.* icanon .* echo /s);
});

test('run pulls an image that is missing, with the flags of pull', { tags: ['slow'] }, async () => {
  const [source, cli, registry] = [await withBase(), command(), await startRegistry(tempDir())];
  onTestFinished(registry.stop);
  const name = `${registry.host}/base:1`;
  source.ok('push', '--tls-verify=false', BASE, name);
  expect(cli.ok('run', '--rm', '--tls-verify=false', name, 'cat', '/etc/motd')).toBe('base');
  source.ok('build', '-t', name, contextOf(`${FROM}RUN echo newer > /etc/motd`));
  source.ok('push', '--tls-verify=false', name);
  expect(cli.ok('run', '--rm', name, 'cat', '/etc/motd')).toBe('base');
  expect(cli.ok('run', '--rm', '--tls-verify', 'false', '--pull=always', name, 'cat', '/etc/motd')).toBe('newer');
});

test('without root, it runs, says that it has no limits, and leaves no process if it is killed', {
  tags: ['slow'],
}, async () => {
  const [here, marker] = [machine(SUBORDINATE), newMarker()];
  writeFileSync(join(here.home, 'base.tar'), readFileSync(await baseArchive()));
  const script = `cd; overmount load -i base.tar > /dev/null
    overmount run --name a -u app -v .:/h ${BASE} sh -c 'id -u; exit 3'; echo $?
    overmount exec -m 64m a id 2>&1; echo $?
    mkfifo up; overmount exec a sh -c 'echo up; sleep ${marker}' > up 2>&1 & read -r _ < up; kill -9 $!`;
  expect(here.ok(['sh', '-c', script])).toMatch(/^1000\n3\novermount: .*limits need a cgroup.*\n125$/);
  await expect.poll(() => processesWith(marker), { timeout: 60_000 }).toEqual([]);
});

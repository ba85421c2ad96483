import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { baseArchive } from '../../support/build.js';
import { newMarker, processesWith, sh, started, testBox, waiting } from '../../support/commands.js';
import { listen } from '../../support/fake-registry.js';
import { machine, SUBORDINATE } from '../../support/machine.js';
import { expectIdle } from '../../support/state.js';
import { collect, fails, needs, run, tempDir, tempFile } from '../../support/system.js';

needs('mount', 'runc', 'busybox', 'newuidmap');

const MAPPED = { uidMap: [{ containerId: 0, hostId: 700000, size: 65536 }] };
const MiB = 2 ** 20;

test('a command gives its status and output, and its changes stay', async () => {
  const { repo, box, output } = await testBox();
  expect(await box.run(sh('echo é > /dev/stdout; echo err > /dev/stderr; echo x > /new; exit 137'))).toEqual({
    exitCode: 137,
    signal: null,
    stdout: 'é\n',
    stderr: 'err\n',
    timedOut: false,
    outOfMemory: false,
    truncated: false,
  });
  expect([await output('cat /new'), await box.changes()]).toEqual(['x', [{ kind: 'added', path: '/new' }]]);
  await expectIdle(repo);
});

test("the image's settings apply, and options go on top", async () => {
  const config = { entrypoint: ['sh', '-c'], cmd: ['id -u; pwd; echo $A$B'], env: ['A=a', 'B=b'] };
  const { box, output } = await testBox({ config: { ...config, user: 'app', workingDir: '/home' } });
  vi.stubEnv('HOST_SECRET', 'x');
  onTestFinished(() => vi.unstubAllEnvs());
  expect((await box.run()).stdout).toBe('1000\n/home\nab\n');
  expect((await box.run([], { user: 7, cwd: 'app', env: { A: undefined, B: '=\n' } })).stdout).toBe(
    '7\n/home/app\n=\n',
  );
  expect(await output('id -G; echo $HOME-$HOST_SECRET')).toBe('100 50\n/home/app-');
  expect([await output('id -g; pwd', { user: '0:staff', cwd: '/not/there' }), await box.changes()]).toEqual([
    '50\n/not/there',
    [],
  ]);
});

test('input is a string, bytes or a stream, and need not be read', async () => {
  const { box, output } = await testBox();
  const bytes = Buffer.alloc(3 * MiB, Buffer.from([0, 255, 10, 13, 4]));
  expect(await output('cat /dev/stdin', { input: 'text', user: 'app' })).toBe('text');
  expect((await box.run(['cat'], { input: bytes, encoding: 'buffer' })).stdout.equals(bytes)).toBe(true);
  expect(await output('cat', { input: Readable.from(['a', Buffer.from('b')]) })).toBe('ab');
  expect([await output('cat'), await output('true', { input: bytes })]).toEqual(['', '']);
  const endless = new Readable({ read() {} });
  expect([await output('echo done', { input: endless }), endless.destroyed]).toEqual(['done', true]);
});

test('input that fails never looks complete to the command', async () => {
  const { box } = await testBox();
  const input = new Readable({ read() {} });
  const command = await started(box, sh('echo up; cat; touch /finished'), { input });
  input.destroy(new Error('cut'));
  await fails(command.exited, 'SOURCE_FAILED', 'cut');
  expect(await box.changes()).toEqual([]);
});

test('a command that prints too much is killed, and the beginning is kept', async () => {
  const { box } = await testBox();
  const result = await box.run(['busybox', 'yes'], { maxBuffer: 5 });
  expect(result).toMatchObject({ stdout: 'y\ny\ny', truncated: true, signal: 'SIGKILL', exitCode: null });
  expect(await box.run(sh('echo 1234'), { maxBuffer: 5 })).toMatchObject({ truncated: false, exitCode: 0 });
});

test('a failure to start is an error, and the same status from a command is not', async () => {
  const { repo, box, output } = await testBox();
  await output('echo "#!/absent" > /script; echo junk > /junk; chmod +x /script /junk; : > "/not found"');
  for (const [program, exitCode, message] of [
    ['absent', 127, 'not found in $PATH'],
    ['/absent', 127, 'no such file'],
    ['/not found', 126, 'permission denied'],
    ['/etc', 126, /permission denied|is a directory/],
    ['/junk', 126, 'exec format error'],
    ['./script', 127, 'no such file'],
  ])
    expect((await fails(box.run([program]), 'START_FAILED', message)).exitCode, program).toBe(exitCode);
  expect(await box.run(sh('absent'))).toMatchObject({ exitCode: 127, stderr: expect.stringContaining('not found') });
  const command = box.spawn(['absent']);
  expect(`${await collect(command.stderr)}`).toBe('');
  await fails(command.exited, 'START_FAILED');
  await fails(box.run(['true'], { user: 'nobody' }), 'NOT_FOUND', 'no user "nobody"');
  await fails(box.run(['true'], { cwd: '/etc/motd' }), 'NOT_DIRECTORY');
  await fails(box.run(['true'], { runtime: 'absent' }), 'UNSUPPORTED', 'apt install runc');
  expect((await fails(box.run(['true'], { runtime: 'false' }), 'START_FAILED', 'status 1')).exitCode).toBe(125);
  await fails((await testBox({ config: { cmd: [] } })).box.run(), 'START_FAILED', 'no command');
  await expectIdle(repo);
});

test('a wrong option is refused before anything starts', async () => {
  const warnings = [];
  const { box } = await testBox({ onWarning: (message) => warnings.push(message) });
  await expect(box.run('ls -l')).rejects.toThrow(/argv to be an array/);
  for (const options of [
    ...[{ env: ['A=b'] }, { env: { 'A=': 'b' } }, { env: { A: 1 } }, { user: -1 }, { cwd: '' }, { input: 5 }],
    ...[{ network: 'bridge' }, { memory: '1g' }, { memory: 64 }, { cpus: 0 }, { pids: 0 }, { readonly: true }],
    ...[{ timeout: -1 }, { timeout: 2 ** 31 }, { maxBuffer: -1 }, { encoding: 'utf9' }, { signal: 'SIGTERM' }],
    ...[{ terminal: { columns: 80 } }, { capabilities: { add: ['FLY'] } }, { capabilities: ['CHOWN'] }],
    { mounts: [{ source: '/tmp', target: 'relative' }] },
    { mounts: [{ source: '/tmp', target: '/a', readonly: true }] },
    { mounts: [{ type: 'tmpfs', target: '/a', size: '1,exec' }] },
  ])
    await expect(box.run(['true'], options), JSON.stringify(options)).rejects.toThrow(/^expected .*options/);
  expect(warnings).toEqual([expect.stringContaining('has no option "readonly"')]);
});

describe.each([
  ['as root', undefined],
  ['with an ID mapping', MAPPED],
])('%s', (_name, create) => {
  test('binds and tmpfs are writable or not, as asked, and leave no trace', async () => {
    const { box, output } = await testBox({ create });
    const shared = join(tempDir(), 'a,b:c d');
    mkdirSync(join(shared, 'inner'), { recursive: true });
    run('mount', ['-t', 'tmpfs', 'inner', join(shared, 'inner')]);
    run('chmod', ['777', shared]);
    const mounts = [
      { type: 'tmpfs', target: '/deep/er/rw/inner/scratch', size: MiB },
      { source: shared, target: '/deep/er/rw' },
      { source: shared, target: '/lib/ro', readOnly: true },
      { source: tempFile('mine'), target: '/etc/hosts', readOnly: true },
      { type: 'tmpfs', target: '/home' },
    ];
    const script = `echo out > /deep/er/rw/made; cat /usr/lib/ro/made /etc/hosts; touch /home/x /lib/ro/x /lib/ro/inner/x
      head -c 2000000 /dev/zero > /deep/er/rw/inner/scratch/big`;
    const { stdout, stderr } = await box.run(sh(script), { mounts, user: 'app' });
    expect([stdout, stderr.trim().split('\n')]).toEqual([
      'out\nmine',
      [/ro\/x: Read-only/, /inner\/x: Read-only/, /I\/O error|No space/].map((each) => expect.stringMatching(each)),
    ]);
    expect([readdirSync(shared), await box.changes(), await output('ls /home /usr/lib')]).toEqual([
      ['inner', 'made'],
      [],
      '/home:\napp\n\n/usr/lib:',
    ]);
  });

  test('a terminal is real, has its size, and loses no output', async () => {
    const { box, output } = await testBox({ create });
    const script = 'busybox tty; busybox stty size < /dev/tty; echo $TERM >&2';
    expect(await output(script, { terminal: { columns: 100, rows: 7 } })).toBe('/dev/pts/0\r\n7 100\r\nxterm');
    expect((await output('busybox seq 30000', { terminal: true, user: 'app' })).split('\r\n')).toHaveLength(30000);
    expect(await output('busybox wc -c > /count; cat /count', { terminal: true, input: 'ab\nc' })).toMatch(/4$/);
    const loop = 'trap "exit 9" INT; echo up; until [ "$(busybox stty size)" = "5 50" ]; do sleep 0.02; done; echo ok';
    const command = await started(box, sh(`${loop}; while :; do sleep 0.02; done`), { terminal: true });
    command.resize({ columns: 50, rows: 5 });
    command.stdout.on('data', (chunk) => chunk.includes('ok') && command.stdin.write('\x03'));
    expect((await command.exited).exitCode).toBe(9);
  });
});

test('a mount that cannot be made says why', async () => {
  const { repo, box } = await testBox();
  const attempt = (source, target) => box.run(['true'], { mounts: [{ source, target }] });
  await fails(attempt('/absent', '/a'), 'SYSTEM', /source of the mount on "\/a".*"\/absent"/);
  await fails(attempt(tempDir(), '/etc/motd'), 'TYPE_CONFLICT');
  await fails(attempt(tempFile(''), '/etc'), 'TYPE_CONFLICT');
  await fails(attempt(tempDir(), '/etc/..'), 'UNSAFE_PATH');
  expect(await box.changes()).toEqual([]);
  await expectIdle(repo);
});

test("a symlink on the way to a mount point stays inside the container's files", async () => {
  const { box, output } = await testBox();
  const outside = tempDir();
  await output(`ln -s ../../..${outside} /link`);
  expect(await output(`cat ${outside}/a/b`, { mounts: [{ source: tempFile('x'), target: '/link/a/b' }] })).toBe('x');
  expect([readdirSync(outside), await box.changes()]).toEqual([[], [{ kind: 'added', path: '/link' }]]);
});

test('a read-only root is that, but for its mounts', async () => {
  const { box } = await testBox();
  const options = { readOnly: true, mounts: [{ type: 'tmpfs', target: '/scratch' }] };
  const { stderr } = await box.run(['touch', '/scratch/a', '/tmp/b'], options);
  expect(stderr).toBe('touch: /tmp/b: Read-only file system\n');
});

test("there is no network unless the host's is asked for", async () => {
  const { box, output } = await testBox();
  const fetch = `wget -qO- http://${await listen(createServer((_request, response) => response.end('hello')))}`;
  expect([(await box.run(sh(fetch))).stderr, await output('ls /sys/class/net')]).toEqual([
    expect.stringContaining('refused'),
    expect.not.stringContaining('eth'),
  ]);
  expect(await output(fetch, { network: 'host' })).toBe('hello');
});

test("it is confined as a build's RUN is, and capabilities can be changed", async () => {
  const { box, output } = await testBox();
  const held = (options) => output('grep CapEff /proc/self/status', options).then((line) => line.slice(-10));
  expect(await held()).toBe('00800405fb');
  expect(await held({ capabilities: { drop: ['chown'], add: ['CAP_NET_RAW'] } })).toBe('00800425fa');
  expect(await held({ capabilities: { drop: ['ALL'], add: ['KILL'] } })).toBe('0000000020');
  expect(await held({ user: 'app', capabilities: { add: ['KILL'] } })).toBe('0000000020');
  expect((await box.run(['unshare', '-U', 'true'])).stderr).toContain('not permitted');
  expect(await output('ls /proc/$$/fd; true')).toBe('0\n1\n2');
});

test('memory, processes and CPU are bounded', async () => {
  const { box } = await testBox();
  const hog = ['dd', 'if=/dev/zero', 'of=/dev/null', 'bs=64M', 'count=1'];
  expect(await box.run(hog, { memory: 32 * MiB })).toMatchObject({ signal: 'SIGKILL', outOfMemory: true });
  expect(await box.run(sh('exit 137'), { memory: 32 * MiB })).toMatchObject({ exitCode: 137, outOfMemory: false });
  expect((await box.run(sh('for i in $(busybox seq 30); do sleep 9 & done'), { pids: 20 })).stderr).toContain('fork');
  const command = box.spawn(sh('cat /proc/self/cgroup; sleep 99'), { cpus: 0.5 });
  const groups = `${await once(command.stdout, 'data')}`;
  const [, v1] = /:cpu(?:,cpuacct)?:(.*)/.exec(groups) ?? [];
  const file = v1 ? `cpu${v1}/cpu.cfs_quota_us` : `${/0::(.*)/.exec(groups)[1]}/cpu.max`;
  expect(readFileSync(`/sys/fs/cgroup/${file}`, 'utf8')).toMatch(/^50000\b/);
  await command[Symbol.asyncDispose]();
  expect((await command.exited).signal).toBe('SIGKILL');
});

describe('ending', () => {
  test('nothing outlives the command, a timeout or an abort', async () => {
    const { repo, box } = await testBox();
    const [marker, abort] = [newMarker(), new AbortController()];
    const daemon = `busybox setsid sleep ${marker} & echo up`;
    expect((await box.run(sh(daemon))).exitCode).toBe(0);
    const late = await box.run(sh(`trap "" TERM; ${daemon}; wait`), { timeout: 300 });
    expect(late).toMatchObject({ timedOut: true, signal: 'SIGKILL', exitCode: null });
    const command = await started(box, sh(`${daemon}; wait`), { signal: abort.signal });
    abort.abort();
    await fails(command.exited, 'ABORTED');
    await fails(box.run(['touch', '/ran'], { signal: abort.signal }), 'ABORTED');
    expect([processesWith(marker), command.kill(), await box.changes()]).toEqual([[], false, []]);
    await expectIdle(repo);
  });

  test('a signal reaches a handler, ends a command that has none, and may be ignored', async () => {
    const { box } = await testBox();
    const loop = 'echo up; while :; do sleep 0.02; done';
    const handling = await started(box, sh(`trap "" HUP; trap "exit 5" TERM; ${loop}`));
    expect([handling.kill('SIGHUP'), handling.kill()]).toEqual([true, true]);
    expect(await handling.exited).toMatchObject({ exitCode: 5, signal: null });
    for (const signal of ['SIGTERM', 'SIGKILL']) {
      const early = box.spawn(['sleep', '99']);
      early.kill(signal);
      expect(await early.exited).toMatchObject({ exitCode: null, signal });
    }
  });

  test('output that nobody reads makes the command wait, but does not hold up its end', async () => {
    const { box } = await testBox();
    const command = box.spawn(['busybox', 'yes'], { timeout: 300 });
    expect((await command.exited).timedOut).toBe(true);
    expect((await collect(command.stdout)).length).toBeLessThan(MiB);
    const left = await started(box, ['busybox', 'yes']);
    left.stdout.destroy();
    expect((await left.exited).exitCode).toBe(1);
  });

  test('closing the repository, or removing by force, kills what runs', async () => {
    const { repo, image, box } = await testBox();
    const [one, two] = [await started(box, waiting()), await started(await repo.containers.create(image), waiting())];
    await fails(box.remove(), 'IN_USE');
    await box.remove({ force: true });
    await fails(box.run(['true']), 'NOT_FOUND');
    await repo.close();
    expect([(await one.exited).signal, (await two.exited).signal]).toEqual(['SIGKILL', 'SIGKILL']);
  });
});

test('runc runs what runtimeSpec gives, and its mount points are no changes', async () => {
  const { box, output } = await testBox({ config: { user: 'app' } });
  const [bundle, spec] = [tempDir(), await box.runtimeSpec({ argv: sh('id -u; cat /etc/hostname; touch /tmp/a') })];
  writeFileSync(join(bundle, 'config.json'), JSON.stringify(spec));
  await output('true');
  const mount = await box.mount();
  expect([spec.root.path, existsSync(join(mount.path, 'proc'))]).toEqual([mount.path, true]);
  expect(run('runc', ['--root', bundle, 'run', '--bundle', bundle, `own-${box.id}`])).toBe('1000\novermount\n');
  expect((await box.changes()).map(({ path }) => path)).toEqual(['/tmp', '/tmp/a']);
});

test('a user who is not root runs commands, with binds and a terminal', async () => {
  const here = machine(SUBORDINATE);
  writeFileSync(join(here.home, 'base.tar'), readFileSync(await baseArchive()));
  const source = `import { load, Repository } from 'overmount';
    const { HOME } = process.env;
    const repo = await Repository.open(HOME + '/store');
    const [image] = await load(repo, HOME + '/base.tar');
    const mounts = [{ source: HOME + '/base.tar', target: '/in/a', readOnly: true }, { type: 'tmpfs', target: '/t' }];
    for (const create of [{}, { uidMap: [{ containerId: 0, hostId: 1, size: 2000 }] }]) {
      const box = await repo.containers.create(image, create);
      const script = 'id -u; busybox tty; ls /in | cat; touch /t/a /tmp/a';
      const { stdout } = await box.run(['sh', '-c', script], { mounts, user: 'app', terminal: true, network: 'host' });
      console.log(JSON.stringify([stdout, (await box.changes()).map(({ path }) => path)]));
    }`;
  run('chmod', ['755', here.home]);
  const lines = here.ok(['overmount', 'unshare', 'node', '--input-type=module', '-e', source]).split('\n');
  const expected = ['1000\r\n/dev/pts/0\r\na\r\n', ['/tmp', '/tmp/a']];
  expect(lines.map((line) => JSON.parse(line))).toEqual([expected, expected]);
});

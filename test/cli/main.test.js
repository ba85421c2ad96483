import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { command, MAIN } from '../support/cli.js';
import { archive, configOf, dockerFiles, hex } from '../support/images.js';
import { guarded, mountsUnder, needs, PROJECT, run, tempDir, tempFile } from '../support/system.js';
import { file, namesIn, tar } from '../support/tar.js';
import { outline } from '../support/tree.js';

const layer = tar(file('etc/motd', 'hello'));
const config = configOf([layer], { config: { Labels: { tier: 'web', note: '\u009b\u202e' } } });
const imageArchive = () => archive(dockerFiles({ layers: [layer], config, tags: ['example.test/app:1'] }));

describe('with no privilege', () => {
  const virtual = () => command('--driver', 'virtual');

  test('load, tag, images, save, import and export work through pipes', async () => {
    const cli = virtual();
    expect(cli.attempt(['load'], { input: await imageArchive() })).toMatchObject({
      status: 0,
      stdout: 'Loaded image: example.test/app:1\n',
      stderr: '',
    });
    cli.ok('tag', hex(config).slice(0, 6), 'short');
    const flat = cli.attempt(['export', 'short'], { encoding: 'buffer' }).stdout;
    expect(await namesIn(flat)).toEqual(['./', 'etc/', 'etc/motd']);
    const imported = cli.attempt(['import', '-', 'flat:1'], { input: flat }).stdout.trim();

    const listing = cli.ok('images', '--json');
    expect(listing).not.toMatch(/[\u009b\u202e]/);
    expect(JSON.parse(listing)).toMatchObject([
      { id: imported, names: ['docker.io/library/flat:1'] },
      {
        id: hex(config),
        names: ['example.test/app:1', 'docker.io/library/short:latest'],
        labels: { note: '\u009b\u202e' },
      },
    ]);
    expect(cli.ok('images')).toMatch(
      new RegExp(`^example.test/app +1 +${hex(config).slice(0, 12)} .* ago +2.05 kB$`, 'm'),
    );
    expect([
      cli.ok('images', '-q', '--filter', 'label=tier=web'),
      cli.ok('images', '-q', '-f', 'label=tier=db'),
    ]).toEqual([hex(config), '']);

    const saved = cli.attempt(['save', '--format', 'oci-archive', 'short'], { encoding: 'buffer' }).stdout;
    expect(virtual().attempt(['load'], { input: saved }).stdout).toBe('Loaded image: docker.io/library/short:latest\n');
  });

  test.each([
    [['frobnicate']],
    [['save']],
    [['save', '--format', 'zip', 'x']],
    [['save', '--format', 'oci-dir', 'x']],
    [['unmount']],
    [['images', '--filter', 'size=1']],
    [['load', '--platform', 'amr64']],
  ])('%j is wrong usage', (args) => {
    expect(virtual().attempt(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(/./) });
  });

  test('a failure is one line, with no stack and no escape from the archive', async () => {
    const input = await archive(dockerFiles({ layers: [tar(file('../\x1b[2J\nx'))] }));
    const { status, stdout, stderr } = virtual().attempt(['load'], { input });
    expect([status, stdout]).toEqual([1, '']);
    expect(stderr).toMatch(/^overmount: layer sha256:\w+: entry "\.\.\/\\x1b\[2J\\x0ax": .* climbs out of the root\n$/);
  });

  test('Ctrl-C in a stalled load leaves nothing behind', async () => {
    const cli = virtual();
    cli.ok('images');
    const child = spawn(cli.argv[0], [...cli.argv.slice(1), 'load']);
    child.stdin.write((await imageArchive()).subarray(0, 1000));
    await expect.poll(() => readdirSync(join(cli.root, 'tmp')).length, { timeout: 60_000 }).toBe(1);
    child.kill('SIGINT');
    expect([(await once(child, 'exit'))[1], readdirSync(join(cli.root, 'tmp'))]).toEqual(['SIGINT', []]);
  });

  test.each([
    ['extract', 'FIFO', 'DIR'],
    ['pack', 'DIR', '-o', 'FIFO'],
  ])('one signal ends a %s that is stuck on a FIFO', async (...words) => {
    const places = { FIFO: join(tempDir(), 'fifo'), DIR: tempDir() };
    run('mkfifo', [places.FIFO]);
    const child = spawn(process.execPath, [MAIN, ...words.map((word) => places[word] ?? word)]);
    const waits = () =>
      readdirSync(`/proc/${child.pid}/task`).map((task) =>
        readFileSync(`/proc/${child.pid}/task/${task}/wchan`, 'utf8'),
      );
    await expect.poll(waits, { timeout: 60_000 }).toContainEqual(expect.stringMatching(/partner|fifo|pipe_wait/));
    child.kill('SIGTERM');
    expect((await once(child, 'exit'))[1]).toBe('SIGTERM');
  });

  describe('on a terminal', () => {
    needs('script');
    const onTerminal = (cli, ...args) =>
      run('script', ['-qec', `${[...cli.argv, ...args].map((word) => `'${word}'`).join(' ')} || true`, '/dev/null']);

    test('progress is shown, unless it is turned off, and no archive is dumped', async () => {
      const path = tempFile(await imageArchive());
      expect(onTerminal(virtual(), 'load', '-i', path)).toMatch(
        new RegExp(`Unpacking ${hex(layer).slice(0, 12)} +2.05 kB +done\r\n.*Loaded`, 's'),
      );
      const cli = virtual();
      expect(onTerminal(cli, 'load', '-q', '-i', path)).toBe('Loaded image: example.test/app:1\r\n');
      expect(onTerminal(cli, 'save', 'example.test/app:1')).toContain('refusing to write an archive to a terminal');
    });
  });
});

describe('as root', () => {
  needs('mount');

  test('an archive is mounted in one step, and unmounted by any of its names', async () => {
    const cli = command();
    const path = tempFile(await imageArchive());
    const mounted = cli.ok('mount', path);
    expect(outline(mounted)).toEqual({ etc: '<dir>', 'etc/motd': 'hello' });
    for (const name of [path, mounted, 'example.test/app:1', '--all']) {
      expect([cli.ok('unmount', name), mountsUnder(cli.root)]).toEqual(['', []]);
      expect([cli.ok('unmount', name), cli.ok('mount', path)]).toEqual(['', mounted]);
    }
  });

  test('a plain tar is mounted as a root filesystem, and is one image however often', () => {
    const [cli, path] = [command(), tempFile(tar(file('etc/motd', 'hello'), file('manifest.json', '{}')))];
    expect(outline(cli.ok('mount', path))['etc/motd']).toBe('hello');
    cli.ok('mount', path);
    expect(JSON.parse(cli.ok('images', '--json'))).toHaveLength(1);
    expect(cli.attempt(['mount', `${path}-none`])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('no container, image or file'),
    });
  });

  test('an image archive that is cut between two members is not taken for a root filesystem', async () => {
    const { 'manifest.json': _, ...rest } = dockerFiles({ layers: [layer] });
    const cli = command();
    expect(cli.attempt(['mount', tempFile(await archive(rest))])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('cut short'),
    });
    expect(cli.ok('images', '-q')).toBe('');
  });

  test('mounts are counted, and diff prints names as text', async () => {
    const cli = command();
    cli.ok('load', '-i', tempFile(await imageArchive()));
    cli.ok('create', '--name', 'work', 'example.test/app:1');
    const root = cli.ok('mount', 'work');
    cli.ok('mount', 'work');
    writeFileSync(join(root, 'etc/\x1b[2J\nD x'), '');
    expect(cli.ok('diff', 'work')).toBe('C /etc\nA /etc/\\x1b[2J\\x0aD x');
    expect(JSON.parse(cli.ok('diff', '--json', 'work'))[1]).toEqual({ kind: 'added', path: '/etc/\x1b[2J\nD x' });
    expect(cli.attempt(['unmount', 'work']).stderr).toContain('stays mounted');
    expect(mountsUnder(cli.root)).toEqual(guarded(root));
    cli.ok('unmount', 'work');
    expect(mountsUnder(cli.root)).toEqual([]);
  });

  test('the round-trip example runs', () => {
    expect(run(process.execPath, [join(PROJECT, 'examples/round-trip.js')])).toMatch(
      /modified \/etc\/motd.*same digest: true/s,
    );
  });
});

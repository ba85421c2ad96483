import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { command, MAIN } from '../../support/cli.js';
import { MOUNTING_DRIVERS } from '../../support/images.js';
import { collect, mountsUnder, needs, tempDir, tempFile } from '../../support/system.js';
import { slowUnlessOverlay, testEach } from '../../support/tags.js';
import { device, fifo, file, namesIn, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

test('extract says what it left out, lists, and keeps to a limit, with no repository', () => {
  const [cli, directory] = [command(), tempDir()];
  const input = tar(file('pkg/tool', 'x', { mode: 0o4755 }), device('pkg/\x1b[2J', 1, 3));
  const { status, stdout, stderr } = cli.attempt(['extract', '--strip-components', '1', '-', directory], { input });
  expect([status, stdout, filesIn(directory)]).toEqual([0, '', { tool: 'x' }]);
  expect(stderr).toMatch(/left out setuid of "tool"\n.*left out the device "\\x1b\[2J"\n.*--preserve\n$/);
  expect(cli.ok('extract', '--list', tempFile(input))).toBe('pkg/tool\npkg/\\x1b[2J');
  expect(cli.attempt(['--limit', 'entries=1', 'extract', '-', directory], { input })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('limits.entries'),
  });
  for (const args of [
    ['extract', '-'],
    ['--limit', 'entrys=1', 'extract', '-', directory],
    ['cp', '-', directory],
  ]) {
    expect(cli.attempt(args, { input }).status, args.join(' ')).toBe(2);
  }
  expect(existsSync(cli.root)).toBe(false);
});

test('apply deletes, and cp copies between paths', () => {
  const [cli, directory] = [command(), treeOf({ a: 'a', b: 'b' })];
  cli.ok('apply', tempFile(tar(whiteout('a'))), directory);
  expect(cli.attempt(['cp', 'b', './c:d'], { cwd: directory }).stderr).toBe('');
  expect(filesIn(directory)).toEqual({ b: 'b', 'c:d': 'b' });
});

test('pack reads an ignore file, compresses by the name, and leaves its own output out', async () => {
  const [cli, directory] = [command(), treeOf({ keep: '', 'x.log': '', secret: '' })];
  const output = join(directory, 'out.tgz');
  for (let round = 0; round < 2; round++) {
    cli.ok('pack', '--ignorefile', tempFile('\ufeffsecret\r\n'), '--exclude', '*.log', '-o', output, directory);
    expect(await namesIn(gunzipSync(readFileSync(output)))).toEqual(['keep']);
  }
});

test('pack --ignore-vanished warns of what it left out', async () => {
  const directory = treeOf({ big: Buffer.alloc(2 ** 23), gone: 'g', kept: 'k' });
  const child = spawn(process.execPath, [MAIN, 'pack', '--ignore-vanished', directory]);
  const [closed, errors] = [once(child, 'close'), collect(child.stderr)];
  // Until its output is read, it cannot get past the first file.
  await once(child.stdout, 'readable');
  rmSync(join(directory, 'gone'));
  expect(await namesIn(await collect(child.stdout))).toEqual(['big', 'kept']);
  expect([(await closed)[0], `${await errors}`]).toEqual([0, expect.stringMatching(/left out "gone", which vanished/)]);
});

describe('cp', () => {
  needs('mount');

  testEach(MOUNTING_DRIVERS, slowUnlessOverlay)(
    'copies out of images and containers, and into containers (%s)',
    async (driver) => {
      const [cli, cwd] = [command('--driver', driver), tempDir()];
      const image = 'localhost:5000/app:1';
      cli.ok('import', tempFile(tar(file('etc/motd', 'hello', { uid: 7 }), symlink('conf', '/etc'))), image);
      cli.ok('create', '--name', 'work', image);
      const cp = (...args) =>
        expect(cli.attempt(['cp', ...args], { cwd, input: tar(file('piped', 'p')) })).toMatchObject({
          status: 0,
          stderr: '',
        });
      cp('work:/etc/motd', '.');
      cp('-a', `${image}:/conf/motd`, 'owned');
      expect(['motd', 'owned'].map((name) => statSync(join(cwd, name)).uid)).toEqual([0, 7]);
      cp('motd', 'work:/conf/back');
      cp(`${image}:/etc`, 'work:copied');
      cp('-', 'work:/conf');
      expect(cli.ok('diff', 'work').split('\n')).toEqual([
        'A /copied',
        'A /copied/motd',
        'C /etc',
        'A /etc/back',
        'A /etc/piped',
      ]);
      expect(await namesIn(cli.attempt(['cp', 'work:/copied', '-'], { encoding: 'buffer' }).stdout)).toEqual([
        'copied/',
        'copied/motd',
      ]);
      expect(cli.attempt(['cp', 'motd', `${image}:/`], { cwd })).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('create a container'),
      });
      expect(mountsUnder(cli.root)).toEqual([]);
    },
  );
});

test('the portable executor says what it cannot make, and does not suggest --preserve', () => {
  const env = { ...process.env, OVERMOUNT_EXECUTOR: 'portable' };
  expect(command().attempt(['extract', '-', tempDir()], { input: tar(fifo('pipe')), env })).toMatchObject({
    status: 0,
    stderr: 'overmount: left out the fifo "pipe"\n',
  });
});

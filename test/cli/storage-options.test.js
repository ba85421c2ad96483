// How the command chooses its store and its driver.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { command, MAIN } from '../support/cli.js';
import { needs, run, tempDir, tempFile } from '../support/system.js';

needs('mount', 'fuse-overlayfs', 'mkfs.btrfs', 'newuidmap', 'setpriv', 'g++');
const driverOf = (root) => JSON.parse(readFileSync(join(root, 'format.json'))).driver;

test('the command reads storage.conf only without --root, and writes only to overmount/', () => {
  const graph = tempDir();
  const env = {
    ...process.env,
    CONTAINERS_STORAGE_CONF: tempFile(`[storage]\ngraphroot = "${graph}"\ndriver = "vfs"\nspeed = 1`),
  };
  const cli = command();
  expect(cli.attempt(['images'], { env }).stderr).toBe('');
  expect([readdirSync(graph), driverOf(cli.root)]).toEqual([[], 'overlay']);
  const output = run('sh', ['-c', '"$@" 2>&1', 'sh', process.execPath, MAIN, 'images', '-q'], { env });
  expect(output).toMatch(/^overmount: ".*", line 4: storage.speed: unknown key, ignored\n$/);
  expect([readdirSync(graph), driverOf(join(graph, 'overmount'))]).toEqual([['overmount'], 'vfs']);
});

test.each(['aufs'])('the driver %s is refused, with those that work', (driver) => {
  const cli = command('--driver', driver);
  const { status, stderr } = cli.attempt(['images']);
  expect([status, stderr, existsSync(cli.root)]).toEqual([
    1,
    `overmount: overmount has no ${driver} driver; the drivers are overlay, fuse-overlayfs, erofs, btrfs, zfs, devmapper, vfs, virtual\n`,
    false,
  ]);
});

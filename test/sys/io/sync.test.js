// In the store, later syncs could hide one that was missed. Here the power goes straight after a tree's own.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { addon } from '../../../dist/sys/addon.js';
import { TreeSync } from '../../../dist/sys/io/sync.js';
import { newDisk } from '../../support/disk.js';
import { bytesFlushedBy, cutPowerByCopy, MiB, remount, SCRATCH } from '../../support/syncing.js';
import { needs, run, runScript } from '../../support/system.js';
import { snapshot } from '../../support/tree.js';

needs('mount', 'mkfs.ext4', 'mkfs.xfs', 'mkfs.btrfs', 'tune2fs', 'setpriv');

const ORDINARY = 'mkdir -p a/b empty; seq 50000 >a/b/big; ln a/b/big twin; : >none; echo x >shut; chmod 0 shut a';
const SPECIAL = `${ORDINARY}; ln -s ${'far/'.repeat(200)} long; mknod gone c 0 0; mkfifo pipe; chown -h 7 long gone`;

function diskOf(type) {
  const disk = newDisk(type.split(' ')[0]);
  if (type.endsWith('journal')) remount(disk, (image) => run('tune2fs', ['-O', '^has_journal', image]));
  const tree = join(disk.path, 'tree');
  fs.mkdirSync(tree);
  return { ...disk, tree };
}

async function syncAfter({ path, tree }, write) {
  const sync = new TreeSync(path);
  try {
    await write(sync);
    await sync.finish([tree]);
  } finally {
    await sync[Symbol.asyncDispose]();
  }
}

function expectSurvives(disk) {
  const expected = snapshot(disk.tree);
  cutPowerByCopy(disk);
  expect(snapshot(disk.tree)).toEqual(expected);
}

test.each([
  ['ext4', 'special', false],
  ['xfs', 'special', false],
  ['btrfs', 'special', false],
  ['ext4 without a journal', 'ordinary', false],
  ['ext4 without a journal', 'special', true],
])('on %s, a tree with %s files survives a power cut (whole filesystem: %s)', async (type, kind, isWhole) => {
  const disk = diskOf(type);
  const write = () => run('sh', ['-ec', kind === 'special' ? SPECIAL : ORDINARY], { cwd: disk.tree });
  expect((await bytesFlushedBy(disk, () => syncAfter(disk, write))) >= SCRATCH).toBe(isWhole);
  expectSurvives(disk);
});

test('a file that cannot be opened is synced with its filesystem', () => {
  const disk = diskOf('ext4');
  run('sh', ['-ec', ORDINARY], { cwd: disk.tree });
  const source = `import { TreeSync } from './dist/sys/io/sync.js';
    await new TreeSync(${JSON.stringify(disk.path)}).finish([${JSON.stringify(disk.tree)}]);`;
  runScript(source, { wrapper: ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] });
  expectSurvives(disk);
});

describe('syncfs', () => {
  /** Other tests dirty pages too, so the kernel's figure is replaced. Gives a spy on syncfs. */
  function withDirty(bytes) {
    const read = fs.readFileSync;
    const meminfo = () => `MemTotal: 1 kB\nDirty: ${bytes() / 1024} kB\nWriteback: 0 kB\n`;
    vi.spyOn(fs, 'readFileSync').mockImplementation((path, how) =>
      path === '/proc/meminfo' ? meminfo() : read(path, how),
    );
    syncBuiltinESMExports();
    onTestFinished(() => {
      vi.restoreAllMocks();
      syncBuiltinESMExports();
    });
    return vi.spyOn(addon, 'syncfs');
  }

  test.each([
    [10, 0, 0],
    [1000, 4, 1],
    [1000, 64, 0],
  ])('for %i files, with %i MiB dirty, is called %i times', async (count, dirty, calls) => {
    const disk = diskOf('ext4');
    const syncfs = withDirty(() => dirty * MiB);
    await syncAfter(disk, () => {
      for (let at = 0; at < count; at++) fs.writeFileSync(join(disk.tree, `${at}`), 'content');
    });
    expect(syncfs).toHaveBeenCalledTimes(calls);
    expectSurvives(disk);
  });

  async function unpack(sync, onChunk = () => {}) {
    for await (const chunk of sync.tap(Array(20).fill(Buffer.alloc(MiB)))) onChunk(chunk);
  }

  test.each([
    [0, 1],
    [16, 0],
  ])('runs beside a long tar, with %i MiB of others dirty, %i times', async (others, calls) => {
    let dirty = others * MiB;
    const [disk, syncfs] = [diskOf('ext4'), withDirty(() => dirty)];
    await syncAfter(disk, (sync) => unpack(sync, ({ length }) => (dirty += length)));
    expect(syncfs).toHaveBeenCalledTimes(calls);
  });

  test('counts the layers that are written side by side as one writer', async () => {
    let dirty = 0;
    const [disk, syncfs] = [diskOf('ext4'), withDirty(() => dirty)];
    const writer = () => syncAfter(disk, (sync) => unpack(sync, ({ length }) => (dirty += length)));
    await Promise.all([writer(), writer()]);
    expect(syncfs).toHaveBeenCalledTimes(1);
  });

  test('fails the end with an error that it met on the way', async () => {
    const disk = diskOf('ext4');
    withDirty(() => 0).mockRejectedValueOnce(new Error('lost'));
    await expect(syncAfter(disk, unpack)).rejects.toThrow('lost');
  });
});

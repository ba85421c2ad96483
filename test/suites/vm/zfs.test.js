import * as fs from 'node:fs';
import { join } from 'node:path';
import { gc, Repository, wipe } from 'overmount';
import { expect, test } from 'vitest';
import { loadLayers, openRepo } from '../../support/images.js';
import { expectIdle } from '../../support/state.js';
import { fails, mountTable, needs, run, tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';
import { outline } from '../../support/tree.js';
import { base, inside, poolTests, setUp } from './support/pool-tests.js';
import { claimsIn, lines, MiB, newZpool } from './support/pools.js';

needs('mount', 'zfs');

poolTests('zfs', { overQuota: -122 });

test('a repository on ZFS needs no fsname, is not chosen unasked, and takes any name whatever its parent has', async () => {
  const [{ name }, place] = [
    newZpool({ properties: ['normalization=formD', 'casesensitivity=insensitive'] }),
    tempDir(),
  ];
  run('zfs', ['create', '-o', `mountpoint=${place}`, `${name}/my home`]);
  expect((await Repository.open(join(place, 'unasked'), { onWarning: () => {} })).driver).not.toBe('zfs');
  const repo = await Repository.open(join(place, 'store'), { driver: 'zfs', zfs: { privateMounts: true } });
  const image = await loadLayers(repo, [tar(file('a', '1'), file('A', '2'), file('caf\udce9', '3'))]);
  await inside(await repo.containers.create(image, { name: '-r' }), (root) => {
    expect(outline(root)).toEqual({ a: '1', A: '2', 'caf\udce9': '3' });
    expect(mountTable('mountinfo')).toContain(` ${repo.path}/mount `);
  });
  const datasets = lines('zfs', 'list', '-H', '-o', 'name', '-r', `${name}/my home`).slice(1);
  expect(datasets).toEqual(Array(2).fill(expect.stringMatching(/\/my home\/overmount-[0-9a-f]{12}-[0-9a-f]{24}$/)));
  await fails(openRepo({ driver: 'zfs', zfs: { fsname: `${name}/none` } }), 'UNSUPPORTED', 'there is no ZFS dataset');
});

test('containers, forks and snapshots go in any order, each with its ZFS snapshot, and what is not ours stays', async () => {
  const pool = newZpool();
  const foreign = [`${pool.name}/overmount-000000000000-${'0'.repeat(24)}`, `${pool.name}@mine`];
  run('zfs', ['create', foreign[0]]);
  run('zfs', ['snapshot', foreign[1]]);
  const { repo, container } = await setUp(pool);
  const forks = [];
  for (const text of ['one', 'two']) {
    await inside(container, (root) => fs.writeFileSync(join(root, 'motd'), text));
    await container.snapshot(text);
    forks.push(await container.fork({ snapshot: text }));
  }
  // As a backup tool would.
  const [own] = claimsIn(join(repo.path, 'layers', container.layerId));
  run('zfs', ['snapshot', `${pool.contents().find((each) => each.endsWith(`-${own}`))}@nightly`]);
  await container.remove();
  expect(pool.contents().length).toBe(foreign.length + 3 + 2);
  await expectIdle(repo);
  for (const text of ['one', 'two']) {
    expect((await inside(forks[0], outline)).motd).toBe(text);
    await forks.shift().remove();
  }
  expect(pool.contents().length).toBe(foreign.length + 1);
  await wipe(repo);
  expect(pool.contents().sort()).toEqual(foreign.sort());
});

test('a dataset that is still open outlives its container, and the next gc takes it', async () => {
  const pool = newZpool();
  const { repo, container } = await setUp(pool);
  const fd = fs.openSync(join((await container.mount()).path, 'motd'));
  await container.remove({ force: true });
  expect((await gc(repo)).errors).toMatchObject([{ code: 'IN_USE' }]);
  fs.closeSync(fd);
  expect([await gc(repo), pool.contents().length]).toMatchObject([{ staging: 1, errors: [] }, 1]);
});

test("a size under the image's, and a file where ZFS keeps its own directory, are errors that leave nothing", async () => {
  const pool = newZpool();
  const repo = await openRepo(pool.options);
  const image = await loadLayers(repo, [base, tar(file('big', Buffer.alloc(2 * MiB, 'x')))]);
  await fails(repo.containers.create(image, { size: 1024 }), 'SYSTEM', /1024 bytes is less than the \d+/);
  await fails((await loadLayers(repo, [tar(file('.zfs/mine', 'x'))])).mount(), 'SYSTEM', '.zfs');
  expect(pool.contents()).toHaveLength(1);
});

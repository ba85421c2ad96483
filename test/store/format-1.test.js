import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, exportRootfs, gc, load, Repository, save } from 'overmount';
import { extract } from 'overmount/archive';
import { getXattr } from 'overmount/sys';
import { expect, test } from 'vitest';
import { DRIVERS, openRepo, placeFor } from '../support/images.js';
import { checkedState } from '../support/state.js';
import { collect, needs, PROJECT, run, tempDir, written } from '../support/system.js';
import { CAPABILITY } from '../support/tar.js';
import { filesIn } from '../support/tree.js';

needs('mount', 'fuse-overlayfs', 'mkfs.btrfs');

const ID = '7fc2ce9e2b0aaf2e1f4257326393ceb88c584a2f5ca8d8e8216a03351be9ad7e';
const MANIFEST = 'sha256:d73508f450a8a03fc3d3696b517f92d973defd63d7967e11df93051546c452ff';

test.each([...DRIVERS, 'masked'])('a repository in format 1 opens whole (%s)', async (driver) => {
  const [directory, flat] = [placeFor(driver), tempDir()];
  run('tar', [
    '-C',
    directory,
    '--xattrs',
    '--xattrs-include=*',
    '-xpf',
    join(PROJECT, 'test/support/fixtures/format-1.tar.gz'),
    driver,
  ]);
  const repo = await Repository.open(join(directory, driver), { sync: false });
  await checkedState(repo.path);
  expect([repo.driver, (await gc(repo)).layers]).toEqual([driver.replace('masked', 'fuse-overlayfs'), []]);

  const image = await repo.images.get('example.test/app:1');
  expect([image.id, (await repo.images.get(MANIFEST)).id, (await image.config()).labels]).toEqual([ID, ID, { a: 'b' }]);
  expect([await image.metadata.get(), `${await collect(image.data.read('signature'))}`]).toEqual([
    { kept: true },
    'signed',
  ]);
  expect((await (await image.layers())[0].blobs()).map(({ compression }) => compression).sort()).toEqual([
    'gzip',
    'none',
  ]);
  expect(await (await repo.layers.get('draft')).changes()).toEqual([{ kind: 'added', path: '/draft' }]);
  expect((await load(await openRepo(), await written((stream) => save(repo, image, stream))))[0].id).toBe(ID);
  await extract(await written((stream) => exportRootfs(image, stream)), flat);
  expect(filesIn(flat)).toMatchObject({ 'etc/motd': 'hello', again: 'hello', 'd/new': 'new', ping: 'elf' });
  if (driver === 'virtual') return;

  const { path } = await image.mount();
  expect([filesIn(path), getXattr(join(path, 'ping'), 'security.capability')]).toEqual([filesIn(flat), CAPABILITY]);
  const container = await repo.containers.get('work');
  const { ping, 'd/new': moved, ...rest } = filesIn(flat);
  const mount = await container.mount();
  for (const each of [mount, await (await repo.images.get('example.test/app:2')).mount()])
    expect(filesIn(each.path)).toEqual({ ...rest, 'moved/new': moved, mine: 'work' });
  expect(readFileSync(join(await container.dataDirectory(), 'note'), 'utf8')).toBe('note');
  const mapped = await repo.containers.get('mapped');
  expect([statSync(join((await mapped.mount()).path, 'ping')).uid, await mapped.changes()]).toEqual([100000, []]);
  expect(filesIn((await (await repo.containers.create(image)).mount()).path)).toEqual(filesIn(flat));
  const file = Buffer.from('FROM example.test/app:1\nCOPY <<EOF /built\nbuilt\nEOF');
  const { image: built } = await build(repo, { context: flat, file, layers: true, pull: 'never' });
  expect(filesIn((await built.mount()).path)).toEqual(
    filesIn((await (await repo.images.get('example.test/app:3')).mount()).path),
  );
  writeFileSync(join(mount.path, 'later'), 'later');
  expect(filesIn((await (await container.commit()).mount()).path).later).toBe('later');
});

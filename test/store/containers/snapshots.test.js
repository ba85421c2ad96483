import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { check, copyChanges, exportChanges, Repository } from 'overmount';
import { applyLayer } from 'overmount/archive';
import { setXattr } from 'overmount/sys';
import { expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { emptyRoot, loadLayers, MOUNTING_DRIVERS, openRepo } from '../../support/images.js';
import { expectIdle } from '../../support/state.js';
import { fails, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { describeEach, slowUnlessOverlay, slowUnlessOverlayOrErofs } from '../../support/tags.js';
import { CAPABILITY, dir, file, namesIn, sha256, tar } from '../../support/tar.js';
import { filesIn, outline, snapshot } from '../../support/tree.js';

needs('mount');

const MiB = 2 ** 20;
const base = tar(
  [dir('./', { mode: 0o751 }), file('etc/motd', 'hi'), file('etc/hosts', 'local')],
  [file('var/db/rows', 'rows'), file('opt/old/file', 'old'), file('big/blob', randomBytes(MiB))],
);

async function inside(container, body) {
  const mount = await container.mount();
  try {
    return await body((name = '') => join(mount.path, name));
  } finally {
    await mount.close();
  }
}

const treeOf = (container) => inside(container, (at) => snapshot(at()));
const write = (container, name, text) => inside(container, (at) => fs.writeFileSync(at(name), text));
const read = (container, name) => inside(container, (at) => fs.readFileSync(at(name), 'utf8'));

function change(at) {
  fs.chmodSync(at(), 0o755);
  fs.writeFileSync(at('etc/motd'), 'changed');
  fs.rmSync(at('etc/hosts'));
  fs.rmSync(at('var/db'), { recursive: true });
  fs.mkdirSync(at('var/db'));
  fs.writeFileSync(at('var/db/fresh'), 'fresh');
  fs.linkSync(at('var/db/fresh'), at('twin'));
  fs.symlinkSync('/etc', at('link'));
  fs.writeFileSync(at('ping'), 'elf');
  fs.chownSync(at('ping'), 7, 8);
  fs.chmodSync(at('ping'), 0o4755);
  setXattr(at('ping'), 'security.capability', CAPABILITY);
  run('mv', [at('opt/old'), at('opt/new')]);
  run('mkfifo', [at('pipe')]);
}

async function setUp(driver, options) {
  const repo = await openRepo({ driver });
  const image = await loadLayers(repo, [base]);
  return { repo, image, container: await repo.containers.create(image, { name: 'work', ...options }) };
}

describeEach(MOUNTING_DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', { tags: ['pool'] }, (driver) => {
  test('restore, fork and reset each give the tree that they should, and a snapshot costs only the changes', {
    tags: ['pool-sample'],
  }, async () => {
    const { repo, container } = await setUp(driver);
    const clean = await treeOf(container);
    await inside(container, change);
    const [changed, changes] = [await treeOf(container), await container.changes()];
    const taken = await container.snapshot('changed');
    // These share the image's blocks, which count in full.
    if (driver !== 'btrfs' && driver !== 'devmapper') expect(await taken.diskUsage()).toBeLessThan(MiB / 4);
    await inside(container, (at) => run('sh', ['-c', 'rm -rf etc big link; echo more >> twin'], { cwd: at() }));
    const wrecked = await treeOf(container);

    const [now, then] = [await container.fork(), await container.fork({ snapshot: 'changed' })];
    await container.restore(taken);
    expect([await treeOf(container), await container.changes()]).toEqual([changed, changes]);
    await write(container, 'twin', 'spoilt');
    expect([await treeOf(now), await treeOf(then)]).toEqual([wrecked, changed]);
    await container.reset();
    expect([await treeOf(container), await container.changes()]).toEqual([clean, []]);
    await container.restore('changed');
    await now.restore(taken);
    expect([await treeOf(container), await treeOf(now)]).toEqual([changed, changed]);

    expect((await check(repo)).problems).toEqual([]);
    for (const each of [container, now, then]) await each.remove();
    await expectIdle(repo);
  });

  test('a mapped container keeps its owners', { tags: slowUnlessOverlay(driver) }, async () => {
    const uidMap = [{ containerId: 0, hostId: 100_000, size: 65_536 }];
    const { repo, image, container } = await setUp(driver, { uidMap });
    await (await container.layer()).unpack(tar(file('mine', 'x', { uid: 5 })));
    const [tree, taken] = [await treeOf(container), await container.snapshot()];
    await container.reset();
    await container.restore(taken);
    const fork = await container.fork();
    expect([await treeOf(container), await treeOf(fork), fork.uidMap]).toEqual([tree, tree, uidMap]);
    await fails((await repo.containers.create(image)).restore(taken), 'INVALID_LAYER', 'another image or ID mapping');
  });

  test('the changes come out as a layer, and as plain files', async () => {
    const { container } = await setUp(driver);
    await inside(container, change);
    let digest;
    const layer = await written(async (stream) => {
      digest = await exportChanges(container, stream);
    });
    const root = emptyRoot();
    for (const each of [base, layer]) await applyLayer(each, root);
    expect([digest, outline(root)]).toEqual([sha256(layer), outline(await treeOf(container))]);

    const out = join(tempDir(), 'out');
    const { deleted, omitted } = await copyChanges(container, out);
    expect(deleted).toEqual(['/etc/hosts', '/opt/old', '/var/db/rows']);
    const names = run('find', [out, '!', '-type', 'd', '-printf', '%P\\n']).trim().split('\n');
    expect(names.sort()).toEqual(['etc/motd', 'link', 'opt/new/file', 'ping', 'pipe', 'twin', 'var/db/fresh']);
    expect([fs.statSync(join(out, 'ping')).mode & 0o4000, omitted[0].path]).toEqual([0, 'ping']);
  });
});

test('on overlay, a renamed directory of the image costs nothing, a socket is left out, and a name like a whiteout is kept', async () => {
  const { container } = await setUp('overlay');
  await inside(container, async (at) => {
    fs.renameSync(at('big'), at('moved'));
    fs.writeFileSync(at('.wh.mine'), 'mine');
    const [server, socket] = [createServer(), join(tempDir(), 'root')];
    fs.symlinkSync(at(), socket);
    await new Promise((resolve) => server.listen(join(socket, 'open'), resolve));
    fs.renameSync(at('open'), at('socket'));
    await new Promise((resolve) => server.close(resolve));
  });
  const taken = await container.snapshot();
  expect(await taken.diskUsage()).toBeLessThan(MiB / 4);
  await container.reset();
  await container.restore(taken);
  const seen = (at) => [fs.statSync(at('moved/blob')).size, fs.existsSync(at('socket')), fs.existsSync(at('.wh.mine'))];
  expect(await inside(container, seen)).toEqual([MiB, false, true]);
});

test('snapshots are listed, replaced and removed, and a name stays a name', async () => {
  const { repo, container } = await setUp('overlay');
  const odd = '../../a b/c';
  const first = await container.snapshot(odd);
  await fails(container.snapshot(odd), 'NAME_IN_USE', /container work already has a snapshot/);
  await fails(container.snapshot('a\nb'), 'INVALID_NAME');
  await write(container, 'note', 'second');
  const second = await container.snapshot(odd, { overwrite: true });
  await fails(container.restore(first), 'NOT_FOUND', 'has replaced its snapshot');
  await first.remove();
  expect(await container.snapshots()).toEqual([second]);
  await second.remove();
  await fails(container.restore(odd), 'NOT_FOUND', 'has no snapshot');
  expect([await container.snapshots(), await read(container, 'note')]).toEqual([[], 'second']);
  await expectIdle(repo);
});

test('a restore refuses a container that is in use, unless forced, and keeps all but the files', async () => {
  const { repo, container } = await setUp('overlay');
  const layer = await container.layer();
  await Promise.all([layer.names.add('mine'), layer.metadata.set(1), layer.data.write('note', Buffer.from('n'))]);
  await container.snapshot('clean');
  const mount = await container.mount();
  fs.writeFileSync(join(mount.path, 'kept'), '');
  await fails(container.restore('clean'), 'IN_USE', 'cannot restore container work: it is mounted');
  expect(fs.existsSync(join(mount.path, 'kept'))).toBe(true);
  await container.restore('clean', { force: true });
  await mount.close();
  const attached = [await layer.names.list(), await layer.metadata.get(), (await layer.data.list()).length];
  expect([await container.changes(), attached]).toEqual([[], [['mine'], 1, 1]]);
  await repo.createLayer('above', { parent: layer });
  await fails(container.reset({ force: true }), 'IN_USE', 'used by layer above');
  await expectIdle(repo);
});

test('a thousand snapshots, each of a restored container, add no layer', { tags: ['slow'] }, async () => {
  const { repo, container } = await setUp('overlay');
  const { path } = await container.layer();
  for (let count = 0; count < 1000; count++) {
    fs.writeFileSync(join(path, 'count'), `${count}`);
    await container.restore(await container.snapshot(`${count}`));
  }
  await container.restore('600');
  const counts = [(await container.snapshots()).length, (await repo.layers.list()).length];
  expect([await read(container, 'count'), counts]).toEqual(['600', [1000, 2]]);
});

test('a restored or forked container keeps its quota', async () => {
  const { container } = await setUp('btrfs', { size: 8 * MiB });
  await container.restore(await container.snapshot());
  for (const each of [container, await container.fork()]) {
    const fill = (at) => fs.writeFileSync(at('fill'), randomBytes(16 * MiB), { flush: true });
    await expect(inside(each, fill)).rejects.toMatchObject({ errno: -122 });
  }
});

test('a damaged snapshot is never restored, and a lost record is mended without losing the files', async () => {
  const { repo, container } = await setUp('vfs');
  await write(container, 'note', 'precious');
  await container.snapshot('one');
  const folder = join(repo.path, 'containers', container.id, 'snapshots');
  const only = (name) => join(folder, fs.readdirSync(folder)[0], name);
  fs.writeFileSync(only('snapshot.json'), '{');
  expect([await container.snapshots(), (await check(repo)).ok]).toEqual([[], false]);
  expect((await check(repo, { repair: true })).ok).toBe(true);
  const [recovered] = await container.snapshots();
  await container.reset();
  await container.restore(recovered);
  fs.writeFileSync(only('layer.tar'), fs.readFileSync(only('layer.tar'), 'latin1').replace('precious', 'poisoned'));
  await fails(container.restore(recovered), 'DAMAGED', 'has changed since');
  expect(await read(container, 'note')).toBe('precious');
});

test('the command takes, lists, restores and removes snapshots, and gives the changes', async () => {
  const cli = command();
  cli.ok('import', tempFile(base), 'base');
  cli.ok('create', '--name', 'work', 'base');
  cli.ok('cp', tempFile('1', 'one'), 'work:/');
  expect(cli.ok('snapshot', 'work', 'first')).toBe('first');
  cli.ok('fork', '--name', 'twin', 'work');
  cli.ok('reset', 'work');
  expect([cli.ok('diff', 'work'), cli.ok('diff', 'twin')]).toEqual(['', 'A /one']);
  cli.ok('restore', 'work', 'first');
  expect(cli.ok('snapshots', 'work')).toMatch(/^NAME +CREATED +SIZE\nfirst /);
  const out = tempDir();
  cli.ok('diff', '--copy-to', join(out, 'files'), 'work');
  cli.ok('diff', '-o', join(out, 'layer.tar'), 'work');
  expect(filesIn(join(out, 'files'))).toEqual({ one: '1' });
  expect(await namesIn(fs.readFileSync(join(out, 'layer.tar')))).toContain('one');
  cli.ok('snapshot', '--rm', 'work', 'first');
  expect(await (await (await Repository.open(cli.root)).containers.get('work')).snapshots()).toEqual([]);
});

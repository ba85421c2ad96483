import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Asset, archiveExporter, archiveImporter, load, Repository, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { archive, configOf, DRIVERS, dockerFiles, hex, listStore, loadLayers, openRepo } from '../../support/images.js';
import { collect, fails, guarded, mountsUnder, needs, tempDir, written } from '../../support/system.js';
import { describeEach, slowUnlessOverlayOrErofs } from '../../support/tags.js';
import { file, namesIn, sha256, tar, whiteout } from '../../support/tar.js';
import { outline, treeOf } from '../../support/tree.js';

const [base, next] = [tar(file('a', 'base'), file('b', 'base')), tar(file('a', 'next'), whiteout('b'))];

describe('opening', () => {
  test('makes a private directory, and remembers its kind', async () => {
    const path = join(tempDir(), 'new/store');
    await Promise.all([1, 2, 3].map(() => Repository.open(path, { virtual: true })));
    expect(statSync(path).mode & 0o777).toBe(0o700);
    expect((await Repository.open(path)).isVirtual()).toBe(true);
    await fails(Repository.open(path, { driver: 'overlay' }), 'INVALID_REPOSITORY', 'uses the virtual driver');
  });

  test('refuses a later format by its version', async () => {
    await fails(
      Repository.open(treeOf({ 'format.json': '{"version":99}' })),
      'INVALID_REPOSITORY',
      'format version 99',
    );
  });

  test.each(['notes.txt', 'images/holiday.jpg', 'tmp/mine', 'mount'])(
    'leaves alone a directory that holds %s',
    async (name) => {
      const path = treeOf({ [name]: 'mine' });
      const before = outline(path);
      await fails(Repository.open(path, { virtual: true }), 'INVALID_REPOSITORY', 'is not a repository');
      expect(outline(path)).toEqual(before);
    },
  );

  test('closing removes temporary files, and ends the use of the repository', async () => {
    const repo = await openRepo({ virtual: true });
    const paths = [await repo.tempDir(), await repo.tempFile()];
    expect(paths.map((path) => path.startsWith(join(repo.path, 'tmp')) && statSync(path).isFile())).toEqual([
      false,
      true,
    ]);
    await repo.close();
    await repo.close();
    expect(readdirSync(join(repo.path, 'tmp'))).toEqual([]);
    await fails(repo.images.list(), 'CLOSED');
  });
});

describeEach(DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', (driver) => {
  if (driver !== 'virtual') needs('mount');

  test('a sealed layer is named by its chain ID, and knows its parents after reopening', async () => {
    const repo = await openRepo({ driver });
    const parent = await repo.createLayerFromAsset(gzipSync(base));
    const child = await repo.createLayerFromAsset(next, { parent });
    expect([parent.id, child.id]).toEqual([hex(base), hex(`${sha256(base)} ${sha256(next)}`)]);
    const again = await (await Repository.open(repo.path)).layers.get(child.id.slice(0, 8));
    expect(again).toMatchObject({ sealed: true, digest: sha256(next), size: next.length, parentId: parent.id });
    expect((await again.chain()).map(({ id }) => id)).toEqual([parent.id, child.id]);
    expect([(await again.parent()).id, await parent.parent()]).toEqual([parent.id, undefined]);
    expect(await again.loadDigest()).toBe(sha256(next));

    await fails(repo.createLayerFromAsset(base), 'LAYER_EXISTS', parent.id);
    expect((await repo.createLayerFromAsset(base, { overwrite: true })).id).toBe(parent.id);
    await fails(child.unpack(base), 'INVALID_LAYER', 'sealed');
  });

  test('an open layer takes a tar, and packs its changes', async () => {
    const repo = await openRepo({ driver });
    const layer = await repo.createLayer('work', { parent: await repo.createLayerFromAsset(base) });
    expect(await namesIn(await written((stream) => layer.pack(stream)))).toEqual([]);
    expect(await layer.unpack(gzipSync(next))).toBe(sha256(next));
    const packed = await written((stream) => layer.pack(stream));
    expect(await namesIn(packed)).toEqual(['a', '.wh.b']);
    expect([layer.digest, await layer.loadDigest()]).toEqual([sha256(packed), sha256(packed)]);

    await fails(repo.createLayer('work'), 'LAYER_EXISTS');
    const fresh = await repo.createLayer('work', { overwrite: true });
    expect([fresh.parentId, await namesIn(await written((stream) => fresh.pack(stream)))]).toEqual([undefined, []]);
    expect((await repo.createLayer()).id).toMatch(/^[0-9a-f]{64}$/);
  });

  test.each(['../escape', 'a/b', '.', '', '-rf', 'x'.repeat(129)])('%j is no layer ID', async (id) => {
    const repo = await openRepo({ driver });
    const before = listStore(repo);
    await fails(repo.createLayer(id), 'INVALID_NAME');
    expect([await repo.layers.find(id), listStore(repo)]).toEqual([undefined, before]);
  });

  test('a tag is any text, moves, and can be removed', async () => {
    const repo = await openRepo({ driver });
    const [one, two] = [await repo.createLayer(), await repo.createLayer()];
    for (const layer of [one, two]) await repo.addTag('../any text', layer);
    expect([(await repo.getTag('../any text')).id, await one.names.list()]).toEqual([two.id, []]);
    await repo.removeTag('../any text');
    await fails(repo.getTag('../any text'), 'TAG_DOES_NOT_EXIST');
    await fails(repo.removeTag('../any text'), 'TAG_DOES_NOT_EXIST');
    await fails(repo.addTag('\x1b[2J', one), 'INVALID_NAME');

    const image = await loadLayers(repo, [base]);
    await repo.addTag('app', image);
    expect([await image.names.list(), (await repo.getTag('app')).id]).toEqual([
      ['docker.io/library/app:latest'],
      hex(base),
    ]);
  });

  test('removal refuses what is in use, and frees what only an image used', async () => {
    const repo = await openRepo({ driver });
    const empty = listStore(repo);
    const [small, large] = [
      await loadLayers(repo, [base], ['small:1']),
      await loadLayers(repo, [base, next], ['large:1']),
    ];
    await fails((await repo.layers.get(hex(base))).remove(), 'IN_USE', /used by .*image docker.io\/library\/small:1/);
    await large.remove();
    expect([await large.exists(), (await repo.layers.list()).length]).toEqual([false, 1]);
    await small.remove();
    await small.remove();
    expect(listStore(repo)).toEqual(empty);
  });

  test('an importer and an exporter carry layers with their config', async () => {
    const [repo, other] = [await openRepo({ driver }), await openRepo({ driver })];
    const config = configOf([base], { config: { Cmd: ['sh'] }, custom: 1 });
    const [bottom] = await repo.import(archiveImporter(), await archive(dockerFiles({ layers: [base], config })));
    const top = await repo.createLayer('top', { parent: bottom });
    await top.unpack(next);
    await top.saveConfig({ ...(await bottom.config()), user: 'nobody' });

    for (const format of ['docker-archive', 'oci-archive']) {
      const [image] = await load(other, await repo.export(archiveExporter({ format }), top, ['example.test/out:1']));
      expect(await image.names.list()).toEqual(['example.test/out:1']);
      expect(await image.config()).toMatchObject({ cmd: ['sh'], user: 'nobody', extra: { custom: 1 } });
      expect((await image.layers()).map(({ digest }) => digest)).toEqual([sha256(base), await top.loadDigest()]);
    }
    const custom = { export: (_repo, layer, tags) => [Buffer.from(`${layer.id} ${tags}`)] };
    expect(`${await collect(await repo.export(custom, 'top', ['t']))}`).toBe('top t');
  });

  test('a changed sealed layer is not saved as if it were whole', async () => {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, [base]);
    const [layer] = await image.layers();
    writeFileSync(driver.includes('overlay') ? join(layer.path, 'a') : layer.path, 'evil', { flag: 'r+' });
    const output = join(tempDir(), 'out.tar');
    writeFileSync(output, 'what was there');
    await fails(save(repo, image, output), 'DAMAGED', layer.id);
    expect(outline(join(output, '..'))).toEqual({ 'out.tar': 'what was there' });
    expect(await layer.loadDigest()).not.toBe(layer.digest);
  });
});

test('a virtual repository refuses to mount', async () => {
  const repo = await openRepo({ virtual: true });
  const image = await loadLayers(repo, [base]);
  await fails(image.mount(), 'MOUNT_CANNOT_PROCEED', 'virtual');
  await fails(repo.containers.create(image), 'MOUNT_CANNOT_PROCEED');
  expect(() => repo.newMount({ target: '/none', lower: ['/none'] })).toThrow('cannot mount');
});

describe('mounts', () => {
  needs('mount');

  test('an open top layer is the upper directory, and a sealed one is read-only', async () => {
    const repo = await openRepo();
    const sealed = await repo.createLayerFromAsset(base);
    const readOnly = await (await repo.newImage(sealed)).mount();
    expect(() => writeFileSync(join(readOnly.path, 'a'), '')).toThrow('EROFS');

    const middle = await repo.createLayer('middle', { parent: sealed });
    await middle.unpack(next);
    const top = await repo.createLayer('top', { parent: middle });
    const image = await repo.newImage(top, { name: 'open' });
    const mount = await image.mount();
    writeFileSync(join(mount.path, 'c'), 'mine');
    expect([mount.path, outline(mount.path), outline(top.path)]).toEqual([
      top.mountPath,
      { a: 'next', c: 'mine' },
      { c: 'mine' },
    ]);

    const [saved] = await load(await openRepo(), await written((stream) => save(repo, image, stream)));
    expect(outline((await saved.mount()).path)).toEqual({ a: 'next', c: 'mine' });
    expect(Object.keys((await saved.config()).extra).sort()).toEqual(['config', 'history', 'rootfs']);
  });

  test('a mount is shared, and goes with its last user or with the repository', async () => {
    const repo = await openRepo();
    const layer = await repo.createLayer();
    const [first, second] = await Promise.all([layer.mount(), layer.mount()]);
    expect(mountsUnder(repo.path)).toEqual(guarded(first.path));
    await fails(layer.remove(), 'IN_USE', 'mounted');
    await fails(first.open(), 'MOUNT_EXISTS');
    await first.close();
    await first.close();
    expect([await first.mounted(), await second.mounted()]).toEqual([false, true]);
    await repo.close();
    expect(mountsUnder(repo.path)).toEqual([]);
  });

  test('any directories can be overlaid, the earlier winning', async () => {
    const repo = await openRepo();
    const lower = [treeOf({ a: 'top' }), treeOf({ a: 'bottom', b: 'bottom' })];
    const [target, upper] = ['target', 'upper'].map((name) => mkdirSync(join(tempDir(), name), { recursive: true }));
    const mount = repo.newMount({ target, lower, upper });
    await mount.open();
    writeFileSync(join(target, 'c'), 'new');
    expect([outline(target), outline(upper)]).toEqual([{ a: 'top', b: 'bottom', c: 'new' }, { c: 'new' }]);
    await fails(repo.newMount({ target, lower }).open(), 'MOUNT_EXISTS');
    await mount.close();
    expect([outline(target), readdirSync(join(repo.path, 'tmp'))]).toEqual([{}, []]);

    await fails(
      repo.newMount({ target, lower: [join(upper, 'none')] }).open(),
      'MOUNT_CANNOT_PROCEED',
      'not a directory',
    );
    await fails(repo.newMount({ target, lower: [(await repo.createLayer()).mountPath] }).open(), 'PARENT_NOT_MOUNTED');
    await fails(repo.newMount({ target, lower: [upper], upper }).open(), 'MOUNT_FAILED', target);
  });
});

describe.each(['sha256', 'sha512'])('an Asset with %s', (algorithm) => {
  const digestOf = (bytes) => `${algorithm}:${createHash(algorithm).update(bytes).digest('hex')}`;

  test('hashes what goes into and comes out of a directory', async () => {
    const asset = new Asset(join(tempDir(), 'files'), { algorithm });
    expect(await asset.unpack(gzipSync(base))).toBe(digestOf(base));
    expect(outline(asset.path)).toEqual({ a: 'base', b: 'base' });
    const packed = await written((stream) => asset.pack(stream));
    expect([asset.digest, await asset.loadDigest()]).toEqual([digestOf(packed), digestOf(packed)]);
  });

  test('keeps a tar when it is virtual', async () => {
    const asset = new Asset(join(tempDir(), 'layer.tar'), { algorithm, virtual: true });
    await asset.unpack(gzipSync(base));
    expect([readFileSync(asset.path), await asset.loadDigest()]).toEqual([base, digestOf(base)]);
  });

  test('refuses a path that is absent or a symlink', async () => {
    const path = join(tempDir(), 'asset');
    await fails(new Asset(path, { algorithm }).loadDigest(), 'INVALID_ASSET', 'does not exist');
    symlinkSync('.', path);
    await fails(new Asset(path, { algorithm }).unpack(base), 'INVALID_ASSET', 'is not a directory');
    expect(existsSync(join(path, 'a'))).toBe(false);
  });
});

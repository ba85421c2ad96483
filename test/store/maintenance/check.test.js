import * as fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { check, gc, Repository } from 'overmount';
import { setXattr } from 'overmount/sys';
import { describe, expect, onTestFinished, test } from 'vitest';
import { storeOf } from '../../../dist/store/objects/stored-object.js';
import { MAIN } from '../../support/cli.js';
import { archive, dockerFiles, loadLayers, openRepo } from '../../support/images.js';
import { checkedState, stateOf } from '../../support/state.js';
import { collect, fails, needs, run, tempFile } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { acl, CAPABILITY, dir, file, sha256, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn } from '../../support/tree.js';

needs('mount');

const layers = [
  tar(file('base', 'base'), file('old')),
  tar(dir('d'), file('d/f', 'content'), file('empty'), symlink('l', 'd'), whiteout('old')),
  tar(file('top', 'top')),
];

async function setUp() {
  const repo = await openRepo();
  await loadLayers(repo, [layers[0]], ['bystander']);
  const image = await loadLayers(repo, layers, ['app']);
  const [, middle] = await image.layers();
  const directories = { layer: join(repo.path, 'layers', middle.id), image: join(repo.path, 'images', image.id) };
  const at = (path) => join(directories[path.split('/')[0]], path.replace(/^\w+/, '.'));
  return { repo, image, middle, at };
}

const overwrite = (path) => fs.writeFileSync(path, 'X', { flag: 'r+' });
const remove = (path) => fs.rmSync(path, { recursive: true });
const relink = (path) => {
  remove(path);
  fs.symlinkSync('/etc', path);
};

test.each([
  ['a changed byte', 'layer/rootfs/d/f', overwrite, /^"[^"]+" has changed since it was stored/],
  ['a shortened file', 'layer/rootfs/d/f', fs.truncateSync, /has changed/],
  ['a longer file', 'layer/rootfs/d/f', (path) => fs.appendFileSync(path, '+'), /"\/d\/f" has been modified/],
  ['a lost directory', 'layer/rootfs/d', remove, /has changed/],
  ['a lost empty file', 'layer/rootfs/empty', remove, /"\/empty" has been deleted/],
  ['a lost whiteout', 'layer/rootfs/old', remove, /"\/old" has been added/],
  ['a planted file', 'layer/rootfs/d/new', (path) => fs.writeFileSync(path, ''), /has been (added|modified)/],
  ['a setuid bit', 'layer/rootfs/d/f', (path) => fs.chmodSync(path, 0o4755), /"\/d\/f" has been modified/],
  [
    'a capability',
    'layer/rootfs/d/f',
    (path) => setXattr(path, 'security.capability', CAPABILITY),
    /has been modified/,
  ],
  ['another link target', 'layer/rootfs/l', relink, /"\/l" has been modified/],
  ['lost files', 'layer/rootfs', remove, /its files are gone/],
  ['a corrupt recipe', 'layer/recipe', overwrite, /recipe/],
  ['a lost recipe', 'layer/recipe', remove, /recipe/],
  ['a file for a tree', 'layer/rootfs', (path) => fs.writeFileSync(path, remove(path) ?? ''), /its files are gone/],
  ['a lost layer', 'layer', remove, /its layer \w+ is missing/],
  ['a changed config', 'image/config.json', (path) => fs.appendFileSync(path, ' '), /its config/],
])('%s is found, removed by a repair, and healed by loading again', async (_name, path, damage, message) => {
  const { repo, at } = await setUp();
  const healthy = await checkedState(repo.path);
  damage(at(path));

  const reopened = await Repository.open(repo.path, { sync: false });
  expect(filesIn((await (await reopened.images.get('bystander')).mount()).path).base).toBe('base');
  await reopened.close();
  expect((await gc(repo)).errors).toEqual([]);
  const found = await check(repo);
  expect([found.ok, found.problems.map((problem) => problem.message)]).toEqual([
    false,
    expect.arrayContaining([expect.stringMatching(message)]),
  ]);

  expect(await check(repo, { repair: true })).toMatchObject({ ok: true });
  expect((await checkedState(repo.path)).images).toHaveLength(1);
  await loadLayers(repo, layers, ['app']);
  expect(await checkedState(repo.path)).toEqual(healthy);
});

test('a repair leaves alone what has been loaded anew since it looked', async () => {
  const { repo, at } = await setUp();
  const healthy = await checkedState(repo.path);
  const saved = tempFile(await archive(dockerFiles({ layers, tags: ['app'] })));
  overwrite(at('layer/rootfs/d/f'));
  // The last layer has been read by the time that its lease is given up and the images are looked at.
  const locked = storeOf(repo).locked;
  let lastRead = false;
  storeOf(repo).locked = function (...args) {
    if (lastRead)
      for (const words of [
        ['rmi', 'app'],
        ['load', '-i', saved],
      ])
        run(process.execPath, [MAIN, '--root', repo.path, ...words]);
    lastRead = false;
    return locked.apply(this, args);
  };
  const onProgress = ({ id }) => {
    lastRead ||= id === sha256(layers[2]);
  };
  expect(await check(repo, { repair: true, onProgress })).toMatchObject({ removed: [], problems: [{ kind: 'layer' }] });
  expect(await checkedState(repo.path)).toEqual(healthy);
});

describe('a repair claims only what it did', () => {
  test('where the disk fills up halfway through a removal', async () => {
    const { repo, image, middle, at } = await setUp();
    overwrite(at('layer/rootfs/d/f'));
    const { rename } = fs.promises;
    const replaceRename = (other) => {
      Object.assign(fs.promises, { rename: other });
      syncBuiltinESMExports();
    };
    onTestFinished(() => replaceRename(rename));
    const full = Object.assign(new Error('full'), { code: 'ENOSPC', errno: -28, syscall: 'rename' });
    replaceRename((from, to) => (from.includes('/layers/') ? Promise.reject(full) : rename(from, to)));
    expect(await check(repo, { repair: true })).toMatchObject({
      ok: false,
      problems: [{ id: middle.id, resolved: false, outcome: expect.stringMatching(/^still there/) }],
      removed: [{ kind: 'image', id: image.id }],
    });
    replaceRename(rename);
    expect([(await check(repo, { repair: true })).ok, fs.existsSync(at('layer'))]).toEqual([true, false]);
  });

  test('where what it wrote is damaged again', async () => {
    const { repo, at } = await setUp();
    overwrite(at('image/names.json'));
    const { replaceFile } = storeOf(repo);
    storeOf(repo).replaceFile = function (path, data) {
      return replaceFile.call(this, path, path.endsWith('names.json') ? 'X' : data);
    };
    expect(await check(repo, { repair: true })).toMatchObject({
      ok: false,
      problems: [{ resolved: false, outcome: expect.stringMatching(/^still there/) }],
    });
  });

  test('where someone else has written an item anew', async () => {
    const { repo, image, at } = await setUp();
    await image.data.write('log', Buffer.from('lines'));
    const path = join(at('image/data'), fs.readdirSync(at('image/data'))[0]);
    const sound = fs.readFileSync(path);
    overwrite(path);
    // Mended before the item, and after the survey.
    overwrite(at('image/names.json'));
    const { replaceFile } = storeOf(repo);
    storeOf(repo).replaceFile = function (...args) {
      fs.writeFileSync(path, sound);
      return replaceFile.apply(this, args);
    };
    const { problems } = await check(repo, { repair: true });
    expect(problems.map(({ outcome }) => outcome)).toEqual(['mended', expect.stringMatching(/^nothing to do/)]);
    expect(`${await collect(image.data.read('log'))}`).toBe('lines');
  });
});

test('a damaged format.json is refused with what it should hold', async () => {
  const repo = await openRepo();
  fs.truncateSync(join(repo.path, 'format.json'));
  await fails(Repository.open(repo.path), 'INVALID_REPOSITORY', '{"version":1,"driver":"overlay","virtual":false}');
});

test('what a kernel may rightly store otherwise is no damage', async () => {
  const repo = await openRepo();
  const version3 = Buffer.concat([Buffer.from('01000003', 'hex'), CAPABILITY.subarray(4), Buffer.alloc(4)]);
  const xattrs = { 'system.posix_acl_access': acl(5), 'security.capability': version3 };
  await loadLayers(repo, [tar(file('far', '', { mtime: '99999999999999' }), file('acl', '', { mode: 0o600, xattrs }))]);
  expect((await check(repo)).problems).toEqual([]);
});

test('names, metadata, data and the index of users are mended where they are', { tags: ['pool'] }, async () => {
  const { repo, image, middle, at } = await setUp();
  const healthy = await stateOf(repo);
  await image.metadata.set('mine');
  await image.data.write('log', Buffer.from('lines'));
  for (const path of ['names.json', 'metadata.json', `data/${fs.readdirSync(at('image/data'))[0]}`])
    overwrite(at(`image/${path}`));
  remove(join(repo.path, 'refs', `layer-${middle.id}`));
  await fails(collect(image.data.read('log')), 'DAMAGED', 'check --repair');
  expect((await check(repo, { quick: true })).problems).toHaveLength(3);
  const { ok, problems, removed } = await check(repo, { repair: true });
  expect([ok, problems.map(({ outcome }) => outcome), removed]).toEqual([true, Array(4).fill('mended'), []]);
  expect(await checkedState(repo.path)).toEqual(healthy);
});

describe('with a container on a damaged layer', () => {
  async function withWork() {
    const world = await setUp();
    const container = await world.repo.containers.create(world.image, { name: 'work' });
    await (await container.layer()).unpack(tar(file('mine', 'precious')));
    return { ...world, container };
  }

  test('a repair keeps its changes, and loading again brings it back', async () => {
    const { repo, container, middle, at } = await withWork();
    const healthy = await stateOf(repo);
    overwrite(at('layer/rootfs/d/f'));
    const mount = await container.mount();
    expect(await check(repo, { repair: true })).toMatchObject({
      ok: false,
      removed: [],
      problems: [{ outcome: expect.stringContaining('mounted') }],
    });
    await mount.close();

    expect(await check(repo, { repair: true })).toMatchObject({
      ok: false,
      removed: [{ kind: 'layer', id: middle.id }],
    });
    expect(await check(repo, { repair: true })).toMatchObject({ ok: false, removed: [] });
    await fails(container.mount(), 'DAMAGED', middle.id);
    expect((await gc(repo)).layers).toEqual([]);
    await loadLayers(repo, layers);
    expect(await checkedState(repo.path)).toEqual(healthy);
    expect(filesIn((await container.mount()).path)).toMatchObject({ mine: 'precious', 'd/f': 'content' });
  });

  test('a commit is kept too, though its container is gone', async () => {
    const { repo, container, at } = await withWork();
    const committed = await container.commit();
    await container.remove();
    overwrite(at('layer/rootfs/d/f'));
    await check(repo, { repair: true });
    await loadLayers(repo, layers);
    expect(filesIn((await committed.mount()).path).mine).toBe('precious');
  });

  testEach([overwrite, remove, fs.truncateSync], (damage) => ['pool', ...tagIf(damage === overwrite, 'pool-sample')])(
    'damaged records are rebuilt (%#)',
    async (damage) => {
      const { repo, container } = await withWork();
      await container.commit({ name: 'v2' });
      const healthy = await stateOf(repo);
      const records = fs
        .readdirSync(repo.path, { recursive: true })
        .filter((path) => /^\w+\/\w+\/(layer|image|container).json$/.test(path));
      for (const path of records) damage(join(repo.path, path));
      expect([(await gc(repo)).layers, (await check(repo)).problems.length]).toEqual([[], 9]);
      const { problems, removed } = await check(repo, { repair: true });
      expect([problems.map(({ outcome }) => outcome), removed]).toEqual([Array(9).fill('mended'), []]);
      expect(await checkedState(repo.path)).toEqual(healthy);
    },
  );

  test('a commit outlasts a repair and gc though its config, or its record and blobs, are lost', async () => {
    const { repo, container } = await withWork();
    const { id, layerId } = await container.commit();
    await container.remove();
    for (const path of [`images/${id}/config.json`, `layers/${layerId}/layer.json`, `layers/${layerId}/blobs`]) {
      remove(join(repo.path, path));
      expect([await check(repo, { repair: true }), (await gc(repo)).layers]).toMatchObject([
        { ok: false, removed: [] },
        [],
      ]);
    }
    expect(filesIn(join(repo.path, 'layers', layerId, 'rootfs'))).toEqual({ mine: 'precious' });
  });

  test('a commit without its image says what can be done', async () => {
    const { repo, container, at } = await withWork();
    overwrite(at('image/config.json'));
    await check(repo, { repair: true });
    await fails(container.commit(), 'DAMAGED', 'export and import');
  });

  test("the repository's own empty files and directories may be dropped", { tags: ['pool'] }, async () => {
    const { repo, container } = await withWork();
    await container.commit();
    const healthy = await stateOf(repo);
    run('find', [repo.path, '-empty', '-not', '-path', '*/rootfs*', '-delete']);
    const reopened = await Repository.open(repo.path, { sync: false });
    expect(await gc(reopened)).toMatchObject({ layers: [], errors: [] });
    expect(await stateOf(reopened)).toEqual(healthy);
    expect(filesIn((await container.mount()).path).mine).toBe('precious');
    expect(filesIn((await (await reopened.images.get('bystander')).mount()).path).base).toBe('base');
  });

  test.each(['layer/rootfs/d/f', 'container.json'])('after damage to %s, only force discards it', async (path) => {
    const { repo, container, at } = await withWork();
    const changes = (await container.layer()).path;
    overwrite(path.includes('/') ? at(path) : join(repo.path, 'containers', container.id, path));
    // Without this, the record could be rebuilt.
    if (path === 'container.json') remove(join(repo.path, 'refs', `image-${container.imageId}`));
    expect([(await check(repo, { repair: true })).ok, filesIn(changes)]).toEqual([false, { mine: 'precious' }]);
    expect((await check(repo, { repair: true, force: true })).ok).toBe(true);
    expect([(await checkedState(repo.path)).containers, fs.existsSync(changes)]).toEqual([[], false]);
  });
});

// Archives that were merged, edited or linked together, which podman or Docker loads.
import * as fs from 'node:fs';
import { basename, join, relative } from 'node:path';
import { inspectArchive, load } from 'overmount';
import { describe, expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { archive, configOf, dockerFiles, HOST, hex, json, Layout, named, openRepo } from '../../support/images.js';
import { fails, openDescriptors, run, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

const [a, b, c] = ['a', 'b', 'c'].map((name) => tar(file(name, name)));
const [APP, OTHER] = ['example.test/app:1', 'example.test/other:2'];
const pathOf = (bytes) => `blobs/sha256/${hex(bytes)}`;

/** Each image as its one layer's digest and its names, and the warnings. */
async function loaded(source, options) {
  const warnings = [];
  const onWarning = (message) => warnings.push(message);
  const images = [];
  for (const image of await load(await openRepo({ virtual: true }), await source, { ...options, onWarning }))
    images.push([(await image.layers())[0].digest, ...(await image.names.list()).sort()]);
  return { images, warnings };
}
const gives = (images, ...warnings) => ({
  images: images.map(([layer, ...names]) => [sha256(layer), ...names]),
  warnings: warnings.map((text) => expect.stringContaining(text)),
});

describe('an archive with both manifest.json and index.json', () => {
  const configFor = (layer, architecture = HOST.architecture) => configOf([layer], { architecture });
  const item = (layer, RepoTags, architecture) => ({
    Config: pathOf(configFor(layer, architecture)),
    RepoTags,
    Layers: [pathOf(layer)],
  });
  const fullName = (descriptor, name) => ({ ...descriptor, annotations: { 'io.containerd.image.name': name } });
  function both(items, entriesOf, changes = {}) {
    const layout = new Layout();
    const image = (layer, architecture = HOST.architecture) => ({
      ...layout.image({ layers: [layer], config: configFor(layer, architecture) }),
      platform: { os: 'linux', architecture },
    });
    const files = { ...layout.finish(...entriesOf(image, layout)), 'manifest.json': json(items), ...changes };
    return archive(Object.fromEntries(Object.entries(files).filter(([, bytes]) => bytes)));
  }

  describe.each([
    ['in a nested index', (image, layout) => [fullName(layout.index([image(a), image(b, 's390x')]), APP)]],
    ['side by side', (image) => [fullName(image(a), APP), fullName(image(b, 's390x'), APP)]],
    ['with no name', (image, layout) => [layout.index([image(a), image(b, 's390x')])]],
  ])('with two platforms %s', (_name, entries) => {
    test.each([
      ["the host's", item(a, [APP])],
      ['the other', item(b, [APP], 's390x')],
    ])('gives either under its name, where manifest.json has %s', async (_which, listed) => {
      const bytes = await both([listed], entries);
      expect(await loaded(bytes)).toEqual(gives([[a, APP]]));
      expect(await loaded(bytes, { platform: 'linux/s390x' })).toEqual(gives([[b, APP]]));
      expect(await inspectArchive(bytes)).toMatchObject([{ names: [APP], diffIds: [sha256(a)] }]);
      await fails(loaded(bytes, { platform: 'linux/riscv64' }), 'PLATFORM_NOT_FOUND', 'linux/s390x');
    });
  });

  test.each([
    ['a name in each', [APP], (image) => [fullName(image(a), OTHER)], gives([[a, APP, OTHER]])],
    ['a name in index.json alone', null, (image) => [named(image(a), APP)], gives([[a, APP]])],
    ['only the tag in index.json', [APP], (image) => [named(image(a), '1')], gives([[a, APP]])],
    [
      'an image in index.json alone',
      [APP],
      (image) => [image(a), named(image(c), OTHER)],
      gives([
        [a, APP],
        [c, OTHER],
      ]),
    ],
    ['the same, with no name', [APP], (image) => [named(image(a), APP), image(c)], gives([[a, APP], [c]])],
    ['one name for two images', [APP], (image) => [image(a), named(image(c), APP)], gives([[a, APP]], 'left out')],
  ])('%s', async (_name, tags, entries, expected) => {
    expect(await loaded(both([item(a, tags)], entries))).toEqual(expected);
  });

  test.each(['index.json', 'manifest.json'])('a broken %s is a warning', async (name) => {
    const bytes = both([item(a, [APP])], (image) => [named(image(a), APP)], { [name]: Buffer.from('{') });
    expect(await loaded(bytes)).toEqual(gives([[a, APP]], `${name} is ignored`));
  });

  test("a platform whose layers were not saved gives way to manifest.json's", async () => {
    const entries = (image, layout) => [fullName(layout.index([image(a), image(b, 's390x')]), APP)];
    const bytes = both([item(b, [APP], 's390x')], entries, { [pathOf(a)]: undefined });
    expect(await loaded(bytes)).toEqual(gives([[b, APP]], 'lacks a layer'));
  });

  test('a config that was edited among the blobs loads', async () => {
    const changes = { [pathOf(configFor(a))]: configOf([a], { author: 'me' }) };
    const bytes = both([item(a, [APP])], (image) => [fullName(image(a), APP)], changes);
    expect(await loaded(bytes)).toEqual(gives([[a, APP]], 'has changed', 'an entry of index.json is ignored'));
  });
});

describe('a Docker archive', () => {
  const [old, edited] = [configOf([a]), configOf([a], { config: { Env: ['A=1'] } })];
  const withConfig = (name, item = { Config: name, RepoTags: [APP], Layers: ['l'] }) =>
    archive({ l: a, [name]: edited, 'manifest.json': json([item]) });

  test.each([`${hex(old)}.json`, sha256(old), pathOf(old)])('with an edited %s has its true ID', async (name) => {
    const bytes = await withConfig(name);
    expect(await loaded(bytes)).toEqual(gives([[a, APP]], `the image's ID is ${sha256(edited)}`));
    expect((await load(await openRepo({ virtual: true }), bytes))[0].id).toBe(hex(edited));
  });

  test('the command prints the warning, and none for a config that is as it was', async () => {
    const attempt = async (bytes) => command().attempt(['--driver', 'virtual', 'load', '-i', tempFile(await bytes)]);
    const stderr = expect.stringContaining('has changed since it was named');
    expect(await attempt(withConfig(`${hex(old)}.json`))).toMatchObject({ status: 0, stderr });
    expect(await attempt(archive(dockerFiles({ layers: [a] })))).toMatchObject({ status: 0, stderr: '' });
  });

  test("may spell manifest.json's fields in any case", async () => {
    expect(await loaded(withConfig('c', { config: 'c', repoTags: [APP], layers: ['l'] }))).toEqual(gives([[a, APP]]));
  });
});

describe('an OCI directory with symlinks that lead out of it', () => {
  function directory() {
    const layout = new Layout();
    return treeOf(layout.finish(named(layout.image({ layers: [a] }), APP)));
  }
  /** Leaves a link in its place, and gives where it went. */
  function moveOut(path, targetOf = (moved) => moved) {
    const moved = join(tempDir(), basename(path));
    fs.renameSync(path, moved);
    fs.symlinkSync(targetOf(moved), path);
    return moved;
  }

  test.each([
    ['absolute', () => undefined],
    ['relative', (blobs) => (moved) => relative(blobs, moved)],
  ])('loads where every blob is a link that is %s', async (_name, style) => {
    const root = directory();
    const blobs = join(root, 'blobs/sha256');
    for (const name of fs.readdirSync(blobs)) moveOut(join(blobs, name), style(blobs));
    const descriptors = openDescriptors();
    expect((await inspectArchive(root))[0].names).toEqual([APP]);
    expect(openDescriptors()).toEqual(descriptors);
    expect(await loaded(root)).toEqual(gives([[a, APP]]));
  });

  test.each(['blobs', 'blobs/sha256'])('loads where %s is a link', async (name) => {
    const root = directory();
    moveOut(join(root, name));
    expect(await loaded(root)).toEqual(gives([[a, APP]]));
  });

  test.each([
    ['other bytes', (path) => fs.writeFileSync(path, b)],
    ['another size', (path) => fs.writeFileSync(path, 'secret')],
    ['nothing', () => {}],
    ['a directory', (path) => fs.mkdirSync(path)],
    ['a FIFO', (path) => run('mkfifo', [path])],
    ['itself', (path) => fs.symlinkSync(path, path)],
  ])('a link to %s gets the same error, which tells nothing of the target', async (_name, make) => {
    const root = directory();
    const moved = moveOut(join(root, pathOf(a)));
    fs.rmSync(moved);
    make(moved);
    await fails(loaded(root), 'MISSING_BLOB', /is a symlink that leads to no file .* that it is named after$/);
  });

  test('index.json, which has no digest, is not read from outside', async () => {
    const root = directory();
    moveOut(join(root, 'index.json'));
    await fails(loaded(root), 'MISSING_BLOB', '"index.json" is a symlink');
  });

  test("an archive's link never leads out", async () => {
    const layout = new Layout();
    const files = { ...layout.finish(layout.image({ layers: [a] })), [pathOf(a)]: { symlink: tempFile(a) } };
    await fails(loaded(tempFile(await archive(files))), 'MISSING_BLOB');
  });
});

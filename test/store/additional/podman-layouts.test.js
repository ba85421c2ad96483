// The stores of podman 5, which are written here as it writes them, since the tests' own podman may be older.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { configOf, hex, json, loadLayers, openRepo } from '../../support/images.js';
import { fails, needs, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const created = '2025-01-01T00:00:00Z';
const [base, top, other] = ['base', 'top', 'other'].map((name) => tar(file(name, name)));

function put(root, path, value) {
  fs.mkdirSync(dirname(join(root, path)), { recursive: true });
  fs.writeFileSync(join(root, path), Buffer.isBuffer(value) ? value : json(value));
}

/** The image "good" has one layer, and "odd" has two others. `change` may spoil the lists before they are written. */
function graphRoot(change = () => {}) {
  const root = fs.realpathSync(tempDir());
  const layer = (bytes, parent) => {
    fs.mkdirSync(join(root, 'overlay', hex(bytes), 'diff'), { recursive: true });
    return { id: hex(bytes), parent, created, 'diff-digest': sha256(bytes), 'diff-size': bytes.length };
  };
  const image = (name, tars) => {
    const [config, key] = [configOf(tars), sha256(configOf(tars))];
    put(root, `overlay-images/${hex(config)}/=${btoa(key)}`, config);
    return {
      id: hex(config),
      names: [`example.test/${name}:1`],
      layer: hex(tars.at(-1)),
      created,
      'big-data-names': [key],
    };
  };
  const layers = [layer(base), layer(top, hex(base)), layer(other)];
  const images = [image('good', [other]), image('odd', [base, top])];
  change({ root, layers, odd: images[1] });
  put(root, 'overlay-layers/layers.json', layers);
  put(root, 'overlay-images/images.json', images);
  return root;
}

async function watching(root) {
  const warnings = [];
  const repo = await openRepo({ virtual: true, additionalStores: [root], onWarning: (text) => warnings.push(text) });
  const names = async () =>
    (await Promise.all((await repo.images.list()).map((each) => each.names.list()))).flat().sort();
  return { repo, warnings, names };
}

const composefs =
  (bytes) =>
  ({ root }) =>
    put(root, `overlay/${hex(bytes)}/composefs-data/composefs.blob`, Buffer.alloc(4096));

test.each([
  ['a composefs layer on top', composefs(top), 'composefs'],
  ['a composefs layer beneath', composefs(base), `${hex(base).slice(0, 12)} is stored for composefs`],
  ['a partly pulled layer', ({ layers }) => delete layers[0]['diff-digest'], 'partial pull'],
  ['a layer of unknown size', ({ layers }) => Object.assign(layers[1], { 'diff-size': -1 }), 'partial pull'],
  ['an unfinished layer', ({ layers }) => Object.assign(layers[1], { flags: { incomplete: true } }), 'unfinished'],
  ['a layer in a third store', ({ layers }) => layers.shift(), 'not in that store'],
  ['an ID of its own', ({ odd }) => Object.assign(odd, { id: 'f'.repeat(64) }), 'not the digest'],
  [
    'only a manifest list',
    ({ odd }) => Object.assign(odd, { layer: undefined, 'big-data-names': ['manifest'] }),
    'manifest list',
  ],
])('an image with %s is left out, with one warning', async (_name, change, reason) => {
  const root = graphRoot(change);
  const { repo, warnings, names } = await watching(root);
  expect(warnings).toEqual([expect.stringMatching(new RegExp(`"example.test/odd:1".* is left out: .*${reason}`))]);
  fs.appendFileSync(join(root, 'overlay-images/images.json'), '\n');
  await fails(repo.images.get('example.test/odd:1'), 'NOT_FOUND');
  expect([await names(), warnings.length]).toEqual([['example.test/good:1'], 1]);
});

test('a composefs layer and those above it are not offered as layers', async () => {
  const { repo } = await watching(graphRoot(composefs(base)));
  expect((await repo.layers.list()).map(({ digest }) => digest)).toEqual([sha256(other)]);
});

test('an image that comes later is warned of too', async () => {
  const root = graphRoot();
  const { warnings, names } = await watching(root);
  expect([(await names()).length, warnings]).toEqual([2, []]);
  put(root, 'overlay-images/images.json', [{ id: 'e'.repeat(64), layer: 'd'.repeat(64) }]);
  expect([await names(), warnings]).toEqual([[], [expect.stringContaining('e'.repeat(64))]]);
});

test('the command prints the warning', () => {
  const config = tempFile(
    `storage.options.additionalimagestores = ["${graphRoot(composefs(top))}"]\nstorage.runroot = "${tempDir()}"`,
  );
  expect(command().attempt(['--config', config, '--driver', 'virtual', 'images'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('example.test/good'),
    stderr: expect.stringMatching(/^overmount: the image "example.test\/odd:1" .* composefs\n$/),
  });
});

test.each([
  ['holds a layer of an image', ({ layers }) => layers.splice(1, 1)],
  ['was spoiled by a crash', () => Buffer.alloc(300)],
])('every image is there where volatile-layers.json %s', async (_name, content) => {
  const { warnings, names } = await watching(
    graphRoot((store) => put(store.root, 'overlay-layers/volatile-layers.json', content(store))),
  );
  expect([await names(), warnings]).toEqual([['example.test/good:1', 'example.test/odd:1'], []]);
});

test.each([
  ['layers', 'one of its layers is damaged'],
  ['images', 'its record is damaged'],
])('an image of another repository is warned of, with a damaged record in %s/', async (folder, reason) => {
  const owner = await openRepo({ virtual: true });
  const { id, layerId } = await loadLayers(owner, [base], ['example.test/odd:1']);
  put(owner.path, folder === 'layers' ? `layers/${layerId}/layer.json` : `images/${id}/image.json`, []);
  const { warnings, names } = await watching(owner.path);
  expect([await names(), await names(), warnings]).toEqual([[], [], [expect.stringMatching(`odd:1.*${reason}`)]]);
});

describe('automatic ranges', () => {
  needs('mount');
  const container = (start) => {
    const map = [{ container_id: 0, host_id: start, size: 1024 }];
    return [{ id: hex(json(start)), uidmap: map, gidmap: map }];
  };

  test('avoid the containers of every list, and are refused if one is damaged', async () => {
    const [root, runRoot] = [graphRoot(), tempDir()];
    const repo = await openRepo({
      additionalStores: [root],
      runRoot,
      idPool: { ranges: [{ start: 200000, size: 9000 }] },
    });
    const image = await loadLayers(repo, [tar(file('mine'))]);
    put(root, 'overlay-containers/containers.json', container(200000));
    put(root, 'overlay-containers/volatile-containers.json', container(201024));
    put(runRoot, 'overlay-containers/volatile-containers.json', container(202048));
    const map = [{ containerId: 0, hostId: 203072, size: 1024 }];
    expect(await repo.containers.create(image, { autoMap: true })).toMatchObject({ uidMap: map, gidMap: map });
    for (const damaged of [Buffer.alloc(300), container('201024')]) {
      put(root, 'overlay-containers/volatile-containers.json', damaged);
      await fails(repo.containers.create(image, { autoMap: true }), 'INVALID_REPOSITORY', 'volatile-containers.json');
    }
  });
});

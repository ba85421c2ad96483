import { chmodSync, createWriteStream, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Writable } from 'node:stream';
import { gunzipSync, gzipSync } from 'node:zlib';
import { exportRootfs, importRootfs, load, save } from 'overmount';
import { expect, test } from 'vitest';
import { archive, configOf, dockerFiles, hex, Layout, listStore, named, openRepo } from '../support/images.js';
import { fails, tempDir, written } from '../support/system.js';
import { file, members, namesIn, sha256, tar, whiteout } from '../support/tar.js';
import { outline, treeOf } from '../support/tree.js';

const [a, b] = [tar(file('a', 'one'), file('b', 'one')), tar(file('a', 'two'), whiteout('b'))];
// Spaced oddly, so that only the original bytes have its digest.
const config = Buffer.from(JSON.stringify(JSON.parse(configOf([a, b, a])), null, 3));

async function twoImages() {
  const repo = await openRepo({ virtual: true });
  const files = dockerFiles({ layers: [a, b, a], config, tags: ['x.test/big:1', 'x.test/big:2'] }, { layers: [a] });
  return { repo, images: await load(repo, await archive(files)) };
}

test.each([
  ['docker-archive', 'none'],
  ['docker-archive', 'xz'],
  ['oci-archive', 'none'],
  ['oci-archive', 'zstd'],
  ['oci-dir', 'gzip'],
])('images keep their IDs, names and layers through %s (%s)', async (format, compression) => {
  const { repo, images } = await twoImages();
  const [path, before] = [join(tempDir(), 'out'), listStore(repo)];
  await save(repo, images, path, { format, compression });
  const copies = await load(await openRepo({ virtual: true }), path);
  expect(copies.map(({ id, layerId }) => [id, layerId])).toEqual([
    [hex(config), images[0].layerId],
    [images[1].id, hex(a)],
  ]);
  expect(await Promise.all(copies.map(({ names }) => names.list()))).toEqual([['x.test/big:1', 'x.test/big:2'], []]);
  expect(listStore(repo)).toEqual(before);
});

test('a Docker archive holds each blob once, only the names asked for, and the same bytes every time', async () => {
  const { repo, images } = await twoImages();
  const once = () => written((stream) => save(repo, ['x.test/big:2', images[1], images[1].id], stream));
  const all = await members(await once());
  expect(all.filter(({ name }) => name.endsWith('.tar')).map(({ content }) => content)).toEqual([a, b]);
  expect(JSON.parse(all[0].content)).toEqual([
    {
      Config: `${hex(config)}.json`,
      RepoTags: ['x.test/big:2'],
      Layers: [a, b, a].map((layer) => `${hex(layer)}.tar`),
    },
    { Config: `${images[1].id}.json`, RepoTags: [], Layers: [`${hex(a)}.tar`] },
  ]);
  expect(await once()).toEqual(await once());
});

test('a manifest is kept, and written again where it still holds', async () => {
  const layout = new Layout();
  const entry = layout.image({
    layers: [a],
    edit: (manifest) => Object.assign(manifest, { annotations: { mine: '1' } }),
  });
  const repo = await openRepo({ virtual: true });
  const [image] = await load(repo, await archive(layout.finish(named(entry, 'x.test/app:1'))));
  expect([...(await image.manifests()).keys()]).toEqual([entry.digest]);
  const digestWith = async (compression) => {
    const all = await members(
      await written((stream) => save(repo, image, stream, { format: 'oci-archive', compression })),
    );
    return JSON.parse(all.find(({ name }) => name === 'index.json').content).manifests[0].digest;
  };
  expect(await digestWith('none')).toBe(entry.digest);
  expect(await digestWith('gzip')).not.toBe(entry.digest);
});

test('an OCI directory is added to, and any other directory is left alone', async () => {
  const { repo, images } = await twoImages();
  const path = tempDir();
  await save(repo, images[0], path, { format: 'oci-dir' });
  await images[1].names.add('x.test/big:2');
  await save(repo, images[1], path, { format: 'oci-dir' });
  const copies = await load(await openRepo({ virtual: true }), path);
  expect(await Promise.all(copies.map(({ names }) => names.list()))).toEqual([['x.test/big:1'], ['x.test/big:2']]);

  const mine = treeOf({ notes: 'mine' });
  await fails(save(repo, images, mine, { format: 'oci-dir' }), 'INVALID_ARCHIVE', 'not an OCI layout');
  expect(outline(mine)).toEqual({ notes: 'mine' });
});

test.each(['docker-archive', 'oci-dir'])('an aborted %s leaves nothing', async (format) => {
  const { repo, images } = await twoImages();
  const [directory, abort] = [tempDir(), new AbortController()];
  await fails(
    save(repo, images, join(directory, 'out'), { format, signal: abort.signal, onProgress: () => abort.abort() }),
    'ABORTED',
  );
  expect(readdirSync(directory)).toEqual([]);
});

test('a destination that fails lets go of the image', async () => {
  const { repo, images } = await twoImages();
  const broken = new Writable({ write: (_chunk, _encoding, done) => done(new Error('disk on fire')) });
  await fails(save(repo, images[0], broken), 'DESTINATION_FAILED', 'disk on fire');
  await fails(save(repo, images[0], createWriteStream(join(tempDir(), 'no/such/file'))), 'SYSTEM', 'no/such/file');
  const stalled = new WritableStream({ write: () => new Promise(() => {}) });
  await fails(save(repo, images[0], stalled, { signal: AbortSignal.timeout(50) }), 'ABORTED');
  await images[0].remove();
  expect(await repo.layers.list()).toHaveLength(1);
  const unused = new PassThrough();
  await fails(save(repo, 'nothing', unused), 'NOT_FOUND', '"nothing"');
  expect(unused.destroyed).toBe(true);
});

test('a file keeps its mode when it is replaced, and is reached through a symlink, by any bytes', async () => {
  const { repo, images } = await twoImages();
  const directory = treeOf({ old: 'text', link: '-> new' });
  chmodSync(join(directory, 'old'), 0o666);
  for (const name of ['old', 'link', 'caf\udce9']) {
    await save(repo, images[1], join(directory, name));
    expect((await load(repo, join(directory, name)))[0].id).toBe(images[1].id);
  }
  expect([Object.keys(outline(directory)), statSync(join(directory, 'old')).mode & 0o777]).toEqual([
    ['caf\udce9', 'link', 'new', 'old'],
    0o666,
  ]);
});

test('a root filesystem is imported as one layer, and an image is exported flat', async () => {
  const repo = await openRepo({ virtual: true });
  const imported = await importRootfs(repo, gzipSync(a), { name: 'flat', config: { cmd: ['sh'] } });
  expect(JSON.parse(await imported.rawConfig())).toMatchObject({
    os: 'linux',
    config: { Cmd: ['sh'] },
    rootfs: { diff_ids: [sha256(a)] },
  });

  const [image] = await load(repo, await archive(dockerFiles({ layers: [a, b] })));
  const path = join(tempDir(), 'flat.tgz');
  await exportRootfs(image, path, { compression: 'gzip' });
  const bytes = gunzipSync(readFileSync(path));
  expect([await namesIn(bytes), `${(await members(bytes))[1].content}`]).toEqual([['./', 'a'], 'two']);
});

// What a manifest and an index say of a layer stays true when a copy recompresses it.
import { gzipSync } from 'node:zlib';
import { copyImage } from 'overmount';
import { expect, test } from 'vitest';
import { collectWarnings, fakeRegistry } from '../../support/fake-registry.js';
import { HOST } from '../../support/images.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a')), tar(file('b'))];
const content = { layers, blobs: layers.map((layer) => gzipSync(layer)), layerType: 'layer.v1.tar+gzip' };
const ZSTD = 'io.github.containers.compression.zstd';

async function setUp(build) {
  const [registry, { warnings, options }] = [await fakeRegistry(), collectWarnings()];
  registry.publish('1', build);
  const read = (name) => JSON.parse(registry.manifests.get(name));
  const copy = async (from, to, more) => {
    await copyImage(`docker://${registry.app}:${from}`, `docker://${registry.app}:${to}`, { ...options, ...more });
    return read(to);
  };
  return { registry, warnings, read, copy };
}

test('a layer loses what described its old blob, and keeps the rest', async () => {
  const kept = { 'org.opencontainers.image.title': 'a', 'containerd.io/uncompressed': sha256(layers[0]) };
  const edit = (manifest) => {
    manifest.annotations = { note: 'x', 'com.amazon.soci.index-digest': sha256('index') };
    const annotations = {
      ...kept,
      'containerd.io/snapshot/stargz/toc.digest': sha256('toc'),
      'io.containers.estargz.uncompressed-size': '1',
      'containerd.io/distribution.source.example.test': 'app',
    };
    const data = content.blobs[0].toString('base64');
    Object.assign(manifest.layers[0], { annotations, data, urls: ['http://127.0.0.1:1/old'] });
  };
  const { copy } = await setUp((layout) => layout.image({ ...content, edit }));
  const keysOf = ({ layers: [{ annotations }] }) => Object.keys(annotations).filter((key) => !(key in kept));
  const chunked = await copy('1', '2', { compression: 'zstd:chunked' });
  expect(keysOf(chunked)).toEqual(Array(3).fill(expect.stringContaining('zstd-chunked')));
  expect(keysOf(await copy('2', '3', { indexed: true }))).toEqual(Array(2).fill(expect.stringContaining('.index.')));
  const plain = await copy('3', '4', { compression: 'zstd' });
  expect([plain.annotations, plain.layers[0].annotations]).toEqual([{ note: 'x' }, kept]);
  expect(Object.keys(chunked.layers[0])).toEqual(['mediaType', 'digest', 'size', 'annotations']);
});

test("an index's entry says whether it is zstd, and loses the old manifest's places", async () => {
  const { copy } = await setUp((layout) => {
    const entry = layout.image(content);
    const data = layout.files[`blobs/${entry.digest.replace(':', '/')}`].toString('base64');
    return layout.index([
      { ...entry, platform: HOST, data, urls: ['http://127.0.0.1:1/old'], annotations: { a: 'b' } },
    ]);
  });
  const [zstd] = (await copy('1', '2', { all: true, compression: 'zstd' })).manifests;
  expect([zstd.annotations, zstd.data, zstd.urls]).toEqual([{ a: 'b', [ZSTD]: 'true' }, undefined, undefined]);
  expect((await copy('2', '3', { all: true, compression: 'gzip' })).manifests[0].annotations).toEqual({ a: 'b' });
});

test('an index loses the entries that are about a rewritten manifest, with a warning', async () => {
  const { copy, warnings } = await setUp((layout) => {
    const image = layout.image(content);
    const artifact = (fields) =>
      layout.image({
        layers: [],
        edit: (each) => Object.assign(each, fields, { config: { ...each.config, mediaType: 'x/y' } }),
      });
    const soci = { ...artifact({ artifactType: 'x/soci' }), annotations: { 'x.image-manifest-digest': image.digest } };
    return layout.index([image, artifact({ subject: image }), soci, { ...artifact({}), annotations: { free: '1' } }]);
  });
  const { manifests } = await copy('1', '2', { all: true, compression: 'zstd' });
  expect(manifests.map(({ annotations }) => annotations)).toEqual([{ [ZSTD]: 'true' }, { free: '1' }]);
  expect(warnings).toEqual([expect.stringContaining('left out')]);
});

test('an encrypted layer keeps its blob, its type and its annotations', async () => {
  const edit = ({ layers: [first] }) =>
    Object.assign(first, {
      mediaType: `${first.mediaType}+encrypted`,
      annotations: { 'org.opencontainers.image.enc.keys.jwe': 'k' },
    });
  const blobs = [Buffer.from('cipher text'), content.blobs[1]];
  const { copy, read, warnings } = await setUp((layout) => layout.image({ ...content, blobs, edit }));
  const copied = await copy('1', '2', { compression: 'zstd' });
  expect([copied.layers[0], copied.layers[1].mediaType]).toEqual([
    read('1').layers[0],
    expect.stringContaining('zstd'),
  ]);
  expect(warnings).toEqual([expect.stringContaining('is encrypted')]);
});

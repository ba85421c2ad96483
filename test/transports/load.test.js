import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { importRootfs, inspectArchive, load, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import {
  archive,
  configOf,
  DRIVERS,
  dockerFiles,
  HOST,
  hex,
  json,
  Layout,
  listStore,
  named,
  openRepo,
} from '../support/images.js';
import { fails, inSmallChunks, needs, openDescriptors, run, tempDir, tempFile } from '../support/system.js';
import { describeEach, slowUnlessOverlayOrErofs } from '../support/tags.js';
import { file, sha256, sparse, tar } from '../support/tar.js';
import { treeOf } from '../support/tree.js';

const [a, b, c] = ['a', 'b', 'c'].map((name) => tar(file(name, name.repeat(2000))));
const simple = { layers: [a, b], tags: ['example.test/app:1'] };

/** Loads into a new repository, and gives each image's names and layer digests. */
async function loaded(source, options) {
  const images = await load(await openRepo({ virtual: true }), await source, options);
  return Promise.all(
    images.map(async (image) => [await image.names.list(), (await image.layers()).map(({ digest }) => digest)]),
  );
}
const result = (names, ...layers) => [names, layers.map(sha256)];
const SIMPLE = [result(simple.tags, a, b)];

describe('a Docker archive', () => {
  test.each([
    ['a path', (bytes) => tempFile(bytes)],
    ['bytes', (bytes) => new Uint8Array(bytes)],
    ['a Node stream', (bytes) => createReadStream(tempFile(bytes))],
    ['a web stream', (bytes) => Readable.toWeb(Readable.from([bytes]))],
    ['a generator that reuses its buffer', (bytes) => inSmallChunks(bytes, 700)],
    ['a compressed file', (bytes) => tempFile(gzipSync(bytes))],
  ])('loads from %s, with manifest.json last or first', async (_name, sourceOf) => {
    const files = dockerFiles(simple);
    for (const order of [files, { 'manifest.json': files['manifest.json'], ...files }]) {
      expect(await loaded(sourceOf(await archive(order)))).toEqual(SIMPLE);
    }
  });

  test('loads in the old form, without manifest.json', async () => {
    const bytes = await archive({
      'top/json': json({
        id: 'top',
        parent: 'low',
        ...HOST,
        config: { Cmd: ['sh'] },
        container_config: { Cmd: ['touch', 'b'] },
      }),
      'top/layer.tar': b,
      'low/json': json({ id: 'low' }),
      'low/layer.tar': a,
      repositories: json({ 'example.test/app': { 1: 'top', 2: 'top' }, base: { latest: 'low' } }),
    });
    expect(await loaded(inSmallChunks(bytes, 999))).toEqual([
      result(['example.test/app:1', 'example.test/app:2'], a, b),
      result(['docker.io/library/base:latest'], a),
    ]);
    expect((await inspectArchive(bytes))[0]).toMatchObject({
      id: undefined,
      diffIds: undefined,
      config: { cmd: ['sh'] },
    });
    const [image] = await load(await openRepo({ virtual: true }), bytes);
    expect(await image.config()).toMatchObject({ cmd: ['sh'], extra: { history: [{}, { created_by: 'touch b' }] } });
  });

  test('follows a layer.tar that is a symlink to an earlier or a later one', async () => {
    const config = configOf([a, a, a]);
    const files = {
      '1/layer.tar': { symlink: '../2/layer.tar' },
      '2/layer.tar': a,
      '3/layer.tar': { symlink: '/1/layer.tar' },
      config,
      'manifest.json': json([{ Config: 'config', Layers: ['1/layer.tar', '2/layer.tar', '3/layer.tar'] }]),
    };
    expect(await loaded(archive(files))).toEqual([result([], a, a, a)]);
  });

  test('refuses a layer.tar whose symlinks lead to an overlong path', async () => {
    const links = Array.from({ length: 39 }, (_, at) => [`l${at}`, { symlink: `l${at + 1}${'/x'.repeat(2000)}` }]);
    const manifest = json([{ Config: 'config', Layers: ['l0'] }]);
    const files = { ...Object.fromEntries(links), config: configOf([a]), 'manifest.json': manifest };
    await fails(loaded(archive(files)), 'LIMIT_EXCEEDED', 'the path that a symlink leads to');
  });

  test('goes by manifest.json where an OCI index beside it disagrees', async () => {
    const layout = new Layout();
    const entry = layout.image({
      layers: [c],
      edit: (manifest) => manifest.layers.push({ ...manifest.layers[0], size: 1 }),
    });
    const [config, ...layers] = [configOf([a, b]), gzipSync(a), b].map(
      (bytes) => `blobs/sha256/${layout.blob(bytes).digest.slice(7)}`,
    );
    const manifest = json([{ Config: config, RepoTags: simple.tags, Layers: layers }]);
    expect(await loaded(archive({ ...layout.finish(named(entry, 'other')), 'manifest.json': manifest }))).toEqual(
      SIMPLE,
    );
  });

  test('loads several images and tags, RepoTags: null, and names with ./', async () => {
    const files = dockerFiles(
      { layers: [a, b], tags: ['x.test/a:1', 'x.test/a:2'] },
      { layers: [a, c] },
      { layers: [] },
    );
    const dotted = Object.fromEntries(Object.entries(files).map(([name, bytes]) => [`./${name}`, bytes]));
    expect(await loaded(archive(dotted))).toEqual([
      result(['x.test/a:1', 'x.test/a:2'], a, b),
      result([], a, c),
      result([]),
    ]);
  });

  test.each([
    ['a byte-order mark and CRLF', (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ])('reads a manifest that was saved with %s', async (_name, encode) => {
    const files = dockerFiles(simple);
    const text = JSON.stringify(JSON.parse(files['manifest.json']), null, 2);
    expect(await loaded(archive({ ...files, 'manifest.json': encode(text) }))).toEqual(SIMPLE);
  });

  test('reads a layer that is stored as a sparse member', async () => {
    const layer = tar(file('f', 'x'));
    const { [`${hex(layer)}/layer.tar`]: _, ...rest } = dockerFiles({ layers: [layer] });
    const holey = sparse(`${hex(layer)}/layer.tar`, layer.length, [
      [0, layer.toString('latin1', 0, 400)],
      [512, 'x'],
    ]);
    expect(
      await loaded(
        tar(
          holey,
          Object.entries(rest).map(([name, bytes]) => file(name, bytes)),
        ),
      ),
    ).toEqual([result([], layer)]);
  });

  test.each([
    [{ images: 2 }, 'the number of images'],
    [{ layers: 3 }, 'the number of layers'],
    [{ jsonBytes: 300 }, 'the size of "manifest.json"'],
    [{ bytes: 30_000 }, 'the size of all the layers'],
    [{ metadataBytes: 4000 }, 'the size of its manifests and configs'],
  ])('one layer and one config, listed many times, are held to %o', async (limits, message) => {
    const image = { layers: Array(20).fill(a) };
    await fails(
      loaded(tempFile(await archive(dockerFiles(image, image, image))), { limits }),
      'LIMIT_EXCEEDED',
      message,
    );
  });

  test('does not read a layer that the repository has, and moves the tag', async () => {
    const repo = await openRepo({ virtual: true });
    const [old] = await load(repo, await archive(dockerFiles(simple)));
    const { [`${hex(a)}/layer.tar`]: _, ...thin } = dockerFiles({ ...simple, layers: [a, c] });
    const events = [];
    const [image] = await load(repo, tempFile(await archive(thin)), { onProgress: (event) => events.push(event) });
    expect([await old.names.list(), await image.names.list()]).toEqual([[], simple.tags]);
    expect(events.filter(({ done }) => done)).toEqual([
      { phase: 'unpack', id: sha256(c), bytes: c.length, total: c.length, done: true },
    ]);
  });
});

describe('an OCI layout', () => {
  describe('with the compressors', () => {
    needs('zstd', 'xz', 'bzip2');
    test('loads whatever compression the bytes show, as an archive or a directory', async () => {
      const squeeze = (program, input) => run(program, ['-c'], { input, encoding: 'buffer' });
      const members = Buffer.concat([gzipSync(a.subarray(0, 700)), gzipSync(a.subarray(700)), Buffer.alloc(2 ** 21)]);
      const blobs = [members, squeeze('zstd', b), squeeze('xz', c), squeeze('bzip2', a), b];
      const layout = new Layout();
      const files = layout.finish(
        named(layout.image({ layers: [a, b, c, a, b], blobs, layerType: 'layer.v1.tar+gzip' }), 'V1'),
      );
      for (const source of [archive(files), treeOf(files)]) {
        expect(await loaded(source)).toEqual([result(['localhost/v1:latest'], a, b, c, a, b)]);
      }
    });
  });

  test('loads with SHA-512 throughout', async () => {
    const layout = new Layout('sha512');
    const config = json({ rootfs: { diff_ids: [`sha512:${createHash('sha512').update(a).digest('hex')}`] } });
    expect(await loaded(archive(layout.finish(layout.image({ layers: [a], blobs: [gzipSync(a)], config }))))).toEqual([
      result([], a),
    ]);
  });

  describe.each(['nested', 'top-level'])('with a %s index', (kind) => {
    const on = (text, descriptor) => {
      const [os, architecture, variant] = text.split('/');
      return { ...descriptor, platform: { os, architecture, variant } };
    };
    function multiPlatform(withHost) {
      const layout = new Layout();
      const entries = [
        on('unknown/unknown', layout.image({ layers: [Buffer.from('{"attestation":1}')] })),
        on('linux/s390x', new Layout().image({ layers: [c, c] })),
        on('linux/arm/v6', layout.image({ layers: [b] })),
        on('linux/arm/v7', layout.image({ layers: [c] })),
        on(`linux/${HOST.architecture}`, (withHost ? layout : new Layout()).image({ layers: [a] })),
      ];
      return archive(layout.finish(...(kind === 'nested' ? [layout.index(entries)] : entries)));
    }

    test("loads the wanted platform, though others' blobs are absent", async () => {
      expect(await loaded(multiPlatform(true))).toEqual([result([], a)]);
      expect(await loaded(multiPlatform(true), { platform: 'linux/arm/v6' })).toEqual([result([], b)]);
      expect(await loaded(multiPlatform(true), { platform: { os: 'linux', architecture: 'arm' } })).toEqual([
        result([], c),
      ]);
    });

    test('lists the platforms that are present if the wanted one is not', async () => {
      await fails(loaded(multiPlatform(false)), 'PLATFORM_NOT_FOUND', /it has linux\/arm\/v6, linux\/arm\/v7;/);
      await fails(
        loaded(multiPlatform(true), { platform: 'linux/s390x' }),
        'PLATFORM_NOT_FOUND',
        'no image for linux/s390x',
      );
    });
  });

  test('a lone image loads whatever it is for, unless another platform was asked for', async () => {
    const files = dockerFiles({ layers: [a], config: configOf([a], { architecture: 'riscv64' }) });
    expect(await loaded(archive(files))).toEqual([result([], a)]);
    await fails(loaded(archive(files), { platform: 'linux/arm64' }), 'PLATFORM_NOT_FOUND', 'linux/riscv64');
  });
});

describeEach(DRIVERS, slowUnlessOverlayOrErofs)('bad input, with the %s driver', (driver) => {
  if (driver !== 'virtual') needs('mount');
  const docker = (image, changes = {}) => archive({ ...dockerFiles({ ...simple, ...image }), ...changes });
  const withManifest = (item) =>
    docker({}, { 'manifest.json': json([{ ...JSON.parse(dockerFiles(simple)['manifest.json'])[0], ...item }]) });
  const oci = (image) => {
    const layout = new Layout();
    return archive(layout.finish(layout.image({ layers: [a, b], ...image })));
  };
  const layerB = `layer ${sha256(b)}: `;

  test.each([
    [
      'a cut archive',
      async () => (await docker()).subarray(0, 6000),
      'INVALID_ARCHIVE',
      `entry "${hex(b)}/layer.tar": the archive is cut short`,
    ],
    [
      'a cut gzip around it',
      async () => gzipSync(await docker()).subarray(0, -9),
      'INVALID_ARCHIVE',
      'gzip stream is cut short',
    ],
    [
      'a cut layer',
      () => docker({ blobs: [a, b.subarray(0, 900)] }),
      'INVALID_ARCHIVE',
      `${layerB}entry "b": the archive is cut short`,
    ],
    [
      'a cut compressed layer',
      () => docker({ blobs: [a, gzipSync(b).subarray(0, -4)] }),
      'INVALID_ARCHIVE',
      `${layerB}the gzip stream is cut`,
    ],
    [
      'a wrong diff ID',
      () => docker({ blobs: [a, c] }),
      'DIGEST_MISMATCH',
      `${layerB}its tar should have the digest ${sha256(b)}, but has ${sha256(c)}`,
    ],
    ['a wrong first layer', () => docker({ blobs: [c, b] }), 'DIGEST_MISMATCH', `layer ${sha256(a)}: its tar`],
    [
      'a missing layer',
      () => withManifest({ Layers: [`${hex(a)}/layer.tar`, 'gone'] }),
      'MISSING_BLOB',
      `${layerB}"gone" is missing`,
    ],
    [
      'a config outside the archive',
      () => withManifest({ Config: '../../../../etc/passwd' }),
      'MISSING_BLOB',
      'passwd" is missing',
    ],
    ['too few layers', () => withManifest({ Layers: [] }), 'INVALID_IMAGE', 'lists 2 layers, but its manifest lists 0'],
    ['a tag of endless colons', () => withManifest({ RepoTags: [':'.repeat(1e5)] }), 'INVALID_NAME', 'too long'],
    ['a tag that is no name', () => withManifest({ RepoTags: ['../\x1b[2J'] }), 'INVALID_NAME', '"../\\x1b[2J"'],
    [
      'a manifest that is not JSON',
      () => docker({}, { 'manifest.json': Buffer.from('[{') }),
      'INVALID_IMAGE',
      'manifest.json is not valid JSON',
    ],
    [
      'a bad second image',
      () => archive(dockerFiles({ layers: [a] }, { layers: [b], blobs: [a] })),
      'DIGEST_MISMATCH',
      layerB,
    ],
    [
      'a wrong blob size',
      () => oci({ edit: ({ layers }) => layers[1].size++ }),
      'DIGEST_MISMATCH',
      `${layerB}its blob should have`,
    ],
    [
      'a digest that is a path',
      () => oci({ edit: ({ config }) => Object.assign(config, { digest: 'sha256:../x' }) }),
      'INVALID_IMAGE',
      'config.digest',
    ],
    ['a root filesystem', () => a, 'NOT_AN_IMAGE', 'use import'],
    ['an empty file', () => Buffer.alloc(0), 'NOT_AN_IMAGE', 'no manifest.json'],
    ['a path that does not exist', () => join(tempDir(), 'none.tar'), 'SYSTEM', 'none.tar": no such file'],
    [
      'a stream that fails',
      () =>
        new Readable({
          read() {
            this.destroy(new Error('reset'));
          },
        }),
      'SOURCE_FAILED',
      'reset',
    ],
  ])('%s gets one clear error, and changes nothing', async (_name, make, code, message) => {
    const repo = await openRepo({ driver });
    await load(repo, await archive(dockerFiles({ layers: [c], tags: simple.tags })));
    const source = await make();
    const [before, descriptors] = [listStore(repo), openDescriptors()];
    await fails(load(repo, source), code, message);
    expect([listStore(repo), openDescriptors()]).toEqual([before, descriptors]);
    expect((await repo.getTag(simple.tags[0])).digest).toBe(sha256(c));
  });

  test('a blob that is not the one named is refused, though its tar is right', async () => {
    const layout = new Layout();
    const [claimed, actual] = [gzipSync(a), gzipSync(a)];
    actual[4] ^= 1;
    const files = layout.finish(layout.image({ layers: [a], blobs: [claimed] }));
    const source = await archive({ ...files, [`blobs/sha256/${hex(claimed)}`]: actual });
    await fails(
      load(await openRepo({ driver }), source),
      'DIGEST_MISMATCH',
      `its blob should have the digest ${sha256(claimed)}`,
    );
  });

  test('an abort, at any report or in a stalled stream, changes nothing', async () => {
    const repo = await openRepo({ driver });
    const [bytes, before] = [await docker(), listStore(repo)];
    let reports = 0;
    await load(await openRepo({ driver }), bytes, { onProgress: () => reports++ });
    for (let at = 1; at <= reports; at++) {
      const abort = new AbortController();
      let seen = 0;
      await fails(
        load(repo, bytes, { signal: abort.signal, onProgress: () => ++seen === at && abort.abort() }),
        'ABORTED',
      );
    }
    await fails(load(repo, new Readable({ read() {} }), { signal: AbortSignal.timeout(30) }), 'ABORTED');
    expect([reports > 6, listStore(repo)]).toEqual([true, before]);
  });
});

test('inspectArchive tells what load would give, in each format, and reads no layer', async () => {
  const repo = await openRepo({ virtual: true });
  const name = ['example.test/app:1', 'example.test/app:2'];
  const image = await importRootfs(repo, a, { name, config: { cmd: ['sh'] } });
  const expected = [{ id: image.id, names: name, diffIds: [sha256(a)], config: await image.config() }];
  for (const format of ['docker-archive', 'oci-archive', 'oci-dir']) {
    const path = join(tempDir(), 'saved');
    await save(repo, image, path, { format, compression: 'gzip' });
    expect(await inspectArchive(path)).toEqual(expected);
  }
  const files = Object.entries(dockerFiles(simple)).filter(([, bytes]) => bytes !== a && bytes !== b);
  expect((await inspectArchive(await archive(Object.fromEntries(files))))[0].diffIds).toEqual([a, b].map(sha256));
  await fails(inspectArchive(a), 'NOT_AN_IMAGE');
});

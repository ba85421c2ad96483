// Layers that push and copy write with an index. test/suites/peers/lazy.test.js holds them against today's tools.
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { copyImage, load, pull, push, pushIndex, recordStartup, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { baseArchive } from '../../support/build.js';
import { command } from '../../support/cli.js';
import { asDocker, collectWarnings, LOCAL, publishIndex } from '../../support/fake-registry.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { casesOf, FORMS, indexStart, noise, rangeRegistry } from '../../support/ranges.js';
import { fails, needs, run, tempDir } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { CAPABILITY, device, dir, file, link, paxHeader, sha256, sparse, symlink, tar } from '../../support/tar.js';

needs('zstd');

const CHUNKED = 'io.github.containers.zstd-chunked';
const BIG = noise('big', 2.5 * 2 ** 20);
const LAYER = tar(
  dir('etc/', { mode: 0o40755 }),
  file('etc/digits', '123456789', { uid: 7, xattrs: { 'security.capability': CAPABILITY }, mtime: '1.000000020' }),
  file('etc/empty', '', { pax: [['atime', '-0.5']] }),
  file(`big-${'n'.repeat(120)}`, BIG),
  link('again', 'etc/digits'),
  symlink('to', 'etc'),
  device('null', 1, 3),
);
const unzstd = (input) => run('zstd', ['-dc'], { input, encoding: 'buffer' });
const unpack = (registry, { digest, mediaType }) =>
  (mediaType.endsWith('gzip') ? gunzipSync : unzstd)(registry.blobs.get(digest));

function part(blob, position) {
  const [from, length, size] = position.split(':').map(Number);
  const packed = blob.subarray(from, from + length);
  expect(unzstd(packed).length).toBe(size);
  return packed;
}

testEach(Object.keys(FORMS), (form) => tagIf(form === 'indexed zstd', 'slow'))(
  '%s is an ordinary blob of the same tar, and the image keeps its ID',
  async (form) => {
    const layers = [LAYER, Buffer.alloc(0), Buffer.alloc(1024), LAYER.subarray(0, 512 * 4 + 9)];
    const registry = await rangeRegistry();
    const { name, id, manifest } = await registry.pushLayers('1', layers, FORMS[form]);
    expect(manifest.mediaType).toBe('application/vnd.oci.image.manifest.v1+json');
    expect(manifest.layers.map((layer) => sha256(unpack(registry, layer)))).toEqual(layers.map(sha256));
    for (const layer of manifest.layers) expect(indexStart(layer)).toBeLessThan(layer.size);
    expect((await pull(await openRepo({ driver: 'virtual' }), name, LOCAL)).id).toBe(id);
    expect((await registry.pushLayers('2', layers, FORMS[form])).manifest).toEqual(manifest);
  },
);

test('zstd:chunked has the table of contents, the tar-split and the footer that podman reads', async () => {
  const registry = await rangeRegistry();
  const [{ digest, annotations }] = (await registry.pushLayers('1', [LAYER], FORMS['zstd:chunked'])).manifest.layers;
  const blob = registry.blobs.get(digest);
  const positions = ['manifest', 'tarsplit'].map((key) => annotations[`${CHUNKED}.${key}-position`]);
  const [packedToc, packedSplit] = positions.map((position) => part(blob, position));
  const { version, entries, tarSplitDigest } = JSON.parse(unzstd(packedToc));
  expect([version, tarSplitDigest]).toEqual([1, sha256(packedSplit)]);
  expect(annotations[`${CHUNKED}.manifest-checksum`]).toBe(sha256(packedToc));
  const footer = blob.subarray(-64);
  expect([0, 1, 2, 3, 4, 5, 6].map((at) => footer.readBigUInt64LE(8 * at)).join(':')).toBe(positions.join(':'));
  expect(`${footer.subarray(56)}`).toBe('GNUlInUx');

  const modtime = '2020-09-13T12:26:40Z';
  expect(entries.map(({ type }) => type).join(' ')).toBe('dir reg reg reg chunk chunk hardlink symlink char');
  expect(entries[0]).toEqual({ type: 'dir', name: 'etc/', mode: 0o40755, modtime });
  expect(entries[1]).toMatchObject({ uid: 7, size: 9, modtime: '1970-01-01T00:00:01.00000002Z' });
  expect(entries[1].xattrs).toEqual({ 'security.capability': CAPABILITY.toString('base64') });
  expect(entries[2].accesstime).toBe('1969-12-31T23:59:59.5Z');
  expect(entries.at(-1)).toEqual({ type: 'char', name: 'null', mode: 0o666, modtime, devMajor: 1, devMinor: 3 });
  for (const { offset, endOffset, digest: stated } of [entries[1], entries[3]])
    expect(sha256(unzstd(blob.subarray(offset, endOffset)))).toBe(stated);
  const { offset, chunkOffset, chunkSize, chunkDigest } = entries[4];
  expect(sha256(BIG.subarray(chunkOffset, chunkOffset + chunkSize))).toBe(chunkDigest);
  expect(sha256(unzstd(blob.subarray(offset, entries[5].offset)))).toBe(chunkDigest);

  const lines = `${unzstd(packedSplit)}`.trim().split('\n').map(JSON.parse);
  const bodies = { 9: Buffer.from('123456789'), [BIG.length]: BIG };
  const pieces = lines.map(({ type, size, payload }) => (type === 2 ? Buffer.from(payload, 'base64') : bodies[size]));
  expect(sha256(Buffer.concat(pieces.filter(Boolean)))).toBe(sha256(LAYER));
  // The check value of CRC-64/GO-ISO.
  expect(Buffer.from(lines.find(({ size }) => size === 9).payload, 'base64').toString('hex')).toBe('b90956c775a41001');
});

test.each([
  ['a sparse file', [sparse('holes', 9000, [[4096, 'data']])]],
  ['a name that is not UTF-8', [file('caf\udce9', 'x')]],
  ['a name that is listed twice', [file('a', 'x'), file('./a', 'y')]],
  ['a global or unusual header', [paxHeader([['uid', '5']], 'g'), file('a', 'x')]],
  ['an unusual header', [file('a', 'x', { flag: '7' })]],
])('a layer with %s, which zstd:chunked cannot describe, becomes plain zstd with a warning', async (why, entries) => {
  const [registry, { warnings, options }, layer] = [
    await rangeRegistry(),
    collectWarnings(),
    tar(entries, file('z', BIG)),
  ];
  const { manifest } = await registry.pushLayers('1', [layer], { ...options, ...FORMS['zstd:chunked'] });
  expect(manifest.layers[0].annotations).toBeUndefined();
  expect(sha256(unpack(registry, manifest.layers[0]))).toBe(sha256(layer));
  expect(warnings).toEqual([expect.stringContaining(why)]);
});

describe('what a copy keeps in memory of a layer is within limits.metadataBytes', () => {
  const NAMES = tar(Array.from({ length: 400 }, (_, at) => file(`${'n'.repeat(250)}/`.repeat(12) + at)));
  async function copy(layer, form) {
    const [registry, { warnings, options }] = [await rangeRegistry(), collectWarnings()];
    registry.image('plain', [layer]);
    const [from, to] = ['plain', 'new'].map((tag) => `docker://${registry.app}:${tag}`);
    await copyImage(from, to, { ...options, ...form, limits: { metadataBytes: 2 ** 20 } });
    return warnings;
  }

  test('its table of contents', async () => {
    expect(await copy(NAMES, FORMS['zstd:chunked'])).toEqual([expect.stringMatching(/plain zstd.*metadataBytes/)]);
  });

  test('its index', () =>
    fails(
      copy(Buffer.concat([LAYER, noise('after', 3 * 2 ** 22)]), { indexed: true }),
      'LIMIT_EXCEEDED',
      'metadataBytes',
    ));

  test('its names', () => fails(copy(NAMES, { indexed: true, startup: ['/a'] }), 'LIMIT_EXCEEDED', 'metadataBytes'));
});

test('a push sends no blob twice, and never passes a plain blob off as an indexed one', {
  tags: ['slow'],
}, async () => {
  const [registry, repo] = [await rangeRegistry(), await openRepo({ driver: 'virtual' })];
  const plain = registry.image('plain', [LAYER], { edit: asDocker });
  const image = await pull(repo, `${registry.app}:plain`, LOCAL);
  const send = async (tag, options) =>
    (await push(repo, image, `${registry.app}:${tag}`, { ...LOCAL, ...options })).digest;
  await fails(send('kept', { indexed: true, preserveDigests: true }), 'DIGEST_WOULD_CHANGE', 'index');
  const digest = await send('1', { indexed: true });
  expect(registry.manifestOf('1').layers[0].annotations).toHaveProperty(['overmount.index.digest']);
  const uploads = registry.requests('POST').length;
  expect(await send('2', { indexed: true })).toBe(digest);
  expect(await send('3', { preserveDigests: true })).toBe(plain.digest);
  // Another image on the same layer.
  await push(repo, await loadLayers(repo, [LAYER, Buffer.alloc(1024)]), `${registry.app}:4`, {
    ...LOCAL,
    indexed: true,
  });
  expect(registry.manifestOf('4').layers[0]).toEqual(registry.manifestOf('1').layers[0]);
  expect(registry.requests('POST').length - uploads).toBe(2);
  expect(Object.keys((await (await image.layers())[0].blobs())[0]).sort()).toEqual(['compression', 'digest', 'size']);
  await send('5', { compression: 'zstd' });
  expect(registry.manifestOf('5').layers[0].annotations).toBeUndefined();
});

test.each(casesOf(Object.keys(FORMS), 0))(
  'a copy as %s gives the blobs that a push does, from any source',
  { tags: ['slow'] },
  async (form) => {
    const [registry, repo] = [await rangeRegistry(), await openRepo({ driver: 'virtual' })];
    const { manifest } = await registry.pushLayers('pushed', [LAYER], FORMS[form]);
    const copy = (from, to, options) => copyImage(from, to, { ...LOCAL, ...options });
    const [at, file] = [(tag) => `docker://${registry.app}:${tag}`, join(tempDir(), 'image.tar')];
    registry.image('plain', [LAYER], { edit: asDocker });
    await save(repo, await loadLayers(repo, [LAYER]), file);
    for (const source of [at('plain'), `docker-archive:${file}`]) {
      await copy(source, at('copied'), FORMS[form]);
      expect(registry.manifestOf('copied')).toEqual(manifest);
    }
    // What has the form already is left alone, and a plain copy keeps the index.
    const { digest } = await copy(at('pushed'), `oci:${file}.oci`, FORMS[form]);
    expect(digest).toBe(sha256(registry.manifests.get('pushed')));
    expect((await copy(`oci:${file}.oci`, at('back'))).digest).toBe(digest);
  },
);

test('a copy indexes every platform, and leaves out the attestations of the old manifests', async () => {
  const [registry, { warnings, options }] = [await rangeRegistry(), collectWarnings()];
  publishIndex(registry, 'all', ['amd64', 's390x']);
  await copyImage(`docker://${registry.app}:all`, `docker://${registry.app}:new`, {
    ...options,
    all: true,
    indexed: true,
  });
  const { manifests } = registry.manifestOf('new');
  expect(manifests.map(({ platform }) => platform.architecture)).toEqual(['amd64', 's390x']);
  for (const { digest } of manifests) expect(indexStart(registry.manifestOf(digest).layers[0])).toBeGreaterThan(0);
  expect(warnings).toEqual([expect.stringContaining('attestations')]);
});

test('a copy that would index a layer refuses one that is not what its config says', async () => {
  const registry = await rangeRegistry();
  registry.image('1', [LAYER], { blobs: [tar(file('other'))] });
  const copying = copyImage(`docker://${registry.app}:1`, `docker://${registry.app}:2`, { ...LOCAL, indexed: true });
  await fails(copying, 'DIGEST_MISMATCH', 'its tar');
  expect(registry.manifests.has('2')).toBe(false);
});

test('options that contradict each other are refused', async () => {
  const repo = await openRepo({ driver: 'virtual' });
  const [image, to] = [await loadLayers(repo, [LAYER]), '127.0.0.1:1/app'];
  await expect(push(repo, image, to, { indexed: 'yes' })).rejects.toThrow('options.indexed');
  await expect(push(repo, image, to, { startup: ['/a'] })).rejects.toThrow('options.startup');
  await expect(push(repo, image, to, { format: 'docker', compression: 'zstd:chunked' })).rejects.toThrow("Docker's");
  await expect(pushIndex(repo, [image], `oci:${tempDir()}/x`, { indexed: true })).rejects.toThrow('a registry');
  await expect(copyImage('oci:a', 'oci:b', { indexed: true, preserveDigests: true })).rejects.toThrow(
    'preserveDigests',
  );
});

describe('the list of what is read at start-up', () => {
  const STARTUP = 'overmount.startup';
  const annotated = (registry, tag) => registry.manifestOf(tag).layers.map(({ annotations }) => annotations[STARTUP]);

  test('names the blocks of the topmost layer that has each file, and changes no blob', async () => {
    const lower = tar(file('a', noise('a', 2 ** 18)), file('b', noise('b', 2 ** 18)), link('c', 'b'));
    const [registry, layers] = [await rangeRegistry(), [lower, tar(file('./a', 'new')), tar(file('d', 'unread'))]];
    const startup = ['/a', 'c', '/absent'];
    const { manifest } = await registry.pushLayers('1', layers, { indexed: true, startup });
    expect(annotated(registry, '1')).toEqual(['4-8', '0-0', undefined]);
    const bare = await registry.pushLayers('bare', layers);
    expect(bare.manifest.layers.map(({ digest }) => digest)).toEqual(manifest.layers.map(({ digest }) => digest));
    await copyImage(`docker://${bare.name}`, `docker://${registry.app}:2`, { ...LOCAL, indexed: true, startup });
    expect(registry.manifestOf('2')).toEqual(manifest);
  });

  describe('recorded by a run', { tags: ['slow'] }, () => {
    needs('mount', 'runc', 'busybox');

    test.each(casesOf(['overlay', 'erofs'], 0))('on %s is what a push passes on', async (driver) => {
      const [registry, repo] = [await rangeRegistry(), await openRepo({ driver })];
      const [image] = await load(repo, await baseArchive());
      const box = await repo.containers.create(image);
      const paths = await recordStartup(box, () => box.run(['cat', '/etc/motd']));
      expect(paths).toEqual(expect.arrayContaining(['/usr/bin/busybox', '/etc/motd']));
      await push(repo, image, `${registry.app}:1`, { ...LOCAL, indexed: true });
      expect(annotated(registry, '1')).toEqual([expect.stringMatching(/^0-\d+$/)]);
    });

    test('through the command, and not on a driver whose containers share a filesystem', async () => {
      const [cli, archive] = [command(), await baseArchive()];
      cli.ok('load', '-i', archive);
      expect(cli.ok('run', '--rm', '--record-startup', 'localhost/base:1', 'cat', '/etc/motd')).toBe('base');
      expect(JSON.parse(cli.ok('inspect', 'localhost/base:1'))[0].data).toMatchObject([{ name: STARTUP }]);
      const repo = await openRepo({ driver: 'vfs' });
      const box = await repo.containers.create(await loadLayers(repo, [tar(file('a'))]));
      await fails(
        recordStartup(box, async () => {}),
        'UNSUPPORTED',
        'vfs',
      );
    });
  });
});

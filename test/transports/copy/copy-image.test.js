import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { copyImage, inspectImage, load, pull } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { startRegistry } from '../../support/docker-registry.js';
import {
  allowChunks,
  answer,
  asDocker,
  collectWarnings,
  cutShort,
  fakeRegistry,
  LOCAL,
  publishIndex,
  refuse,
  requirePassword,
} from '../../support/fake-registry.js';
import { archive, configOf, dockerFiles, HOST, hex, json, openRepo } from '../../support/images.js';
import { fails, needs, openDescriptors, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a', 'base')), tar(file('b', randomBytes(1_500_000)))];
const ID = hex(configOf(layers));
const at = ({ app }, tag = '') => `docker://${app}${tag}`;
const newRepo = () => openRepo({ driver: 'virtual' });

async function setUp(rest) {
  const [from, to] = [await fakeRegistry(), await fakeRegistry()];
  const { digest, blobs } = from.image('latest', layers, rest);
  return {
    from,
    to,
    digest,
    blob: blobs[1],
    TOP: `GET .*${sha256(blobs[1])}`,
    copy: (options) => copyImage(at(from), at(to), { ...LOCAL, ...options }),
  };
}

test.each([
  ['OCI', {}],
  ['Docker', { edit: asDocker }],
])('an %s image keeps its digest through every transport, and loads from each file', async (_name, rest) => {
  const [{ from, to, digest }, directory, before] = [await setUp(rest), tempDir(), openDescriptors()];
  const places = [
    at(from),
    `oci:${directory}/layout:v1`,
    `docker-archive:${directory}/d.tar:example.test/app:1`,
    `oci-archive:${directory}/o.tar`,
    at(to),
  ];
  for (const [index, place] of places.slice(1).entries())
    expect((await copyImage(places[index], place, LOCAL)).digest).toBe(digest);
  await expect.poll(openDescriptors).toBeLessThanOrEqual(before);
  expect((await pull(await newRepo(), `${to.app}@${digest}`, LOCAL)).id).toBe(ID);
  for (const name of ['layout', 'd.tar', 'o.tar']) {
    const [image] = await load(await newRepo(), join(directory, name));
    expect([image.id, [...(await image.manifests()).keys()]]).toEqual([ID, [digest]]);
  }
});

test('an index is copied whole with all, and otherwise one platform is', async () => {
  const [from, to, directory] = [await fakeRegistry(), await fakeRegistry(), tempDir()];
  const { digest, images } = publishIndex(from, 'latest', ['s390x', HOST.architecture]);
  await copyImage(at(from), `oci:${directory}`, { ...LOCAL, all: true });
  expect(await copyImage(`oci:${directory}`, at(to), { ...LOCAL, all: true })).toEqual({
    reference: `${to.app}:latest`,
    digest,
  });
  // Three manifests, each with a config and a layer, and then the index.
  expect([
    to.requests('PUT .*uploads').length,
    to.requests('PUT .*manifests').map(({ url }) => url.endsWith('latest')),
  ]).toEqual([6, [false, false, false, true]]);
  expect((await copyImage(at(from), at(to, ':own'), LOCAL)).digest).toBe(images[HOST.architecture]);
  expect((await copyImage(at(from), at(to, ':z'), { ...LOCAL, platform: 'linux/s390x' })).digest).toBe(images.s390x);
  expect(to.requests('PUT .*uploads')).toHaveLength(6);
  await fails(
    copyImage(at(from), `docker-archive:${directory}/a.tar`, { ...LOCAL, all: true }),
    'UNSUPPORTED',
    'one platform',
  );
  await fails(copyImage(at(from), at(to, `@${digest}`), LOCAL), 'DIGEST_MISMATCH');
  const { warnings, options } = collectWarnings();
  await copyImage(at(from), at(to), options);
  expect(warnings).toEqual([expect.stringContaining('is an index')]);
});

test('an artifact that is no image is copied too, with an empty blob', async () => {
  const [from, to] = [await fakeRegistry(), await fakeRegistry()];
  const edit = ({ config }) => Object.assign(config, { mediaType: 'application/vnd.cncf.helm.config.v1+json' });
  const { digest } = from.image('latest', [], { blobs: [Buffer.alloc(0)], edit });
  expect((await copyImage(at(from), at(to), LOCAL)).digest).toBe(digest);
  expect([to.blobs.has(sha256('')), (await inspectImage(at(to), LOCAL)).image]).toEqual([true, undefined]);
});

describe('a source that fails', () => {
  test.each([
    ['other bytes', (blob) => Buffer.from(blob).fill(0, 9000, 9100)],
    ['too few', (blob) => blob.subarray(1)],
    ['too many', (blob) => Buffer.concat([blob, blob])],
  ])('with %s leaves nothing at the destination', async (_name, spoil) => {
    const [{ from, to, blob, TOP, copy }, directory] = [await setUp(), tempDir()];
    from.on(TOP, (_, response) => answer(response, 200, spoil(blob)));
    await fails(copy(), 'DIGEST_MISMATCH', sha256(blob));
    for (const transport of ['oci', 'oci-archive'])
      await fails(copyImage(at(from), `${transport}:${directory}/out`, LOCAL), 'DIGEST_MISMATCH');
    expect([to.blobs.has(sha256(blob)), to.manifests.size, readdirSync(directory)]).toEqual([false, 0, []]);
  });

  test('halfway is resumed, or read again if it cannot resume, within one upload', async () => {
    const { from, to, blob, TOP, digest, copy } = await setUp();
    from
      .on(TOP, (_, response) => cutShort(response, blob, 100_000), 1)
      .on(TOP, (_, response) => answer(response, 200, blob), 1);
    expect([(await copy()).digest, to.requests('PUT .*uploads').length]).toEqual([digest, 3]);
  });

  test("gives way to the next mirror, but a destination's failure does not", async () => {
    const [{ from, to, digest, copy, TOP }, { from: mirror }] = [await setUp(), await setUp()];
    const mirrors = { [from.host]: [mirror.host] };
    to.on('POST', (_, response) => refuse(response, 403, 'DENIED'), 3);
    await fails(copy({ mirrors }), 'REGISTRY_REFUSED', /^(?!.*mirror)/);
    expect(from.log).toEqual([]);
    mirror.on(TOP, (_, response) => answer(response, 404));
    expect((await copyImage(at(from), at(await fakeRegistry()), { ...LOCAL, mirrors })).digest).toBe(digest);
  });

  test.each(['oci', 'oci-archive'])('leaves nothing of its own image in %s, once it has given way', async (kind) => {
    const [{ from, digest }, mirror, place] = [await setUp(), await fakeRegistry(), `${kind}:${tempDir()}/out`];
    const { blobs } = mirror.image('latest', [tar(file('stale'))]);
    mirror.blobs.delete(sha256(blobs[0]));
    expect((await copyImage(at(from), place, { ...LOCAL, mirrors: { [from.host]: [mirror.host] } })).digest).toBe(
      digest,
    );
    expect((await load(await newRepo(), place.slice(kind.length + 1)))[0].id).toBe(ID);
  });

  test('takes away the directories that the copy made, but not what others have put in them', async () => {
    const [{ from, digest, TOP }, { from: other }, directory] = [await setUp(), await setUp(), tempDir()];
    const copy = (source, name) => copyImage(at(source), `oci:${directory}/new/${name}`, LOCAL);
    from.on(TOP, (_, response) => answer(response, 404), 1);
    await fails(copy(from, 'a'), 'REGISTRY_REFUSED');
    expect(readdirSync(directory)).toEqual([]);
    from.on(TOP, (_, response) => copy(other, 'b').then(() => answer(response, 404)), 1);
    await fails(copy(from, 'a'), 'REGISTRY_REFUSED');
    expect(readdirSync(`${directory}/new`)).toEqual(['b']);
    expect((await inspectImage(`oci:${directory}/new/b`)).digest).toBe(digest);
  });
});

test('an upload that breaks is sent again, whole or from its last chunk', async () => {
  const { from, to, TOP, digest, copy } = await setUp();
  allowChunks(to.on('PATCH', (request, _, next) => (to.requests('PATCH').length === 3 ? request.destroy() : next())));
  expect((await copy({ chunkSize: 500_000 })).digest).toBe(digest);
  const other = (await fakeRegistry()).on('PUT .*uploads', (request) => request.destroy(), 3);
  expect((await copyImage(at(from), at(other), LOCAL)).digest).toBe(digest);
  expect(from.requests(TOP).length).toBeLessThanOrEqual(4);
});

test('an abort ends a copy that is stalled, and leaves nothing open', async () => {
  const [{ from, blob, TOP, copy }, abort, before] = [await setUp(), new AbortController(), openDescriptors()];
  from.on(TOP, (_, response) => cutShort(response, blob, 100_000, { stall: true }));
  await fails(
    copy({ signal: abort.signal, onProgress: ({ bytes }) => bytes >= 100_000 && setImmediate(() => abort.abort()) }),
    'ABORTED',
  );
  await expect.poll(openDescriptors).toBeLessThanOrEqual(before);
});

test("each end's credentials go to that end alone", async () => {
  const { from, to, digest, copy } = await setUp();
  requirePassword(from, 'ann:1');
  requirePassword(to, 'bob:2');
  const path = join(tempDir(), 'digest');
  const flags = [
    '--src-tls-verify=false',
    '--dest-tls-verify=false',
    '--src-creds=ann:1',
    '--dest-creds=bob:2',
    '--digestfile',
    path,
  ];
  const cli = command();
  expect(await launch([...cli.argv, 'copy', ...flags, at(from), at(to)]).ended).toMatchObject({
    status: 0,
    stdout: `${digest}\n`,
    stderr: '',
  });
  expect([readFileSync(path, 'utf8'), existsSync(cli.root)]).toEqual([digest, false]);
  const warnings = [];
  const onWarning = (message) => warnings.push(message);
  await expect(copy({ credentials: { username: 'ann', password: 'hunter2' }, onWarning })).rejects.toThrow(
    /^(?!.*hunter2).*source\.credentials/,
  );
  expect(warnings).toEqual([expect.stringContaining('has no option "credentials"')]);
});

describe('a Docker archive', () => {
  const saved = async (...images) => `docker-archive:${tempFile(await archive(dockerFiles(...images)))}`;

  test('has its plain layers gzipped, once the registry has been reached', async () => {
    const [source, to, phases] = [
      await saved({ layers, blobs: [gzipSync(layers[0]), layers[1]] }),
      await fakeRegistry(),
      [],
    ];
    to.on('POST', (_, response) => refuse(response, 403, 'DENIED'), 1);
    await fails(
      copyImage(source, at(to), { ...LOCAL, onProgress: ({ phase }) => phases.push(phase) }),
      'REGISTRY_REFUSED',
    );
    expect(phases).toEqual([]);
    await copyImage(source, at(to), LOCAL);
    const { mediaType, image } = await inspectImage(at(to), LOCAL);
    expect([mediaType, image.layers[0].digest, image.layers[1].mediaType]).toEqual([
      expect.stringContaining('docker'),
      sha256(gzipSync(layers[0])),
      expect.stringContaining('gzip'),
    ]);
    expect((await pull(await newRepo(), to.app, LOCAL)).id).toBe(ID);
    await copyImage(source, at(to), { ...LOCAL, preserveDigests: true });
    expect(to.blobs.has(sha256(layers[1]))).toBe(true);
  });

  test('is verified, and its images are chosen by name or position', async () => {
    const source = await saved(
      { layers: [layers[0]], tags: ['one:1'] },
      { layers: [tar(file('c'))], blobs: [layers[0]] },
    );
    const target = `oci:${tempDir()}`;
    await fails(copyImage(source, target), 'AMBIGUOUS', /2 images.*"docker.io\/library\/one:1", "@1"/);
    await fails(copyImage(`${source}:two`, target), 'NOT_FOUND', '"two"');
    for (const preserveDigests of [false, true])
      await fails(copyImage(`${source}:@1`, target, { preserveDigests }), 'DIGEST_MISMATCH');
    await copyImage(`${source}:one:1`, target);
    expect((await inspectImage(target)).image.id).toBe(hex(configOf([layers[0]])));
  });
});

test('a layout keeps its other images, and its names are text', async () => {
  const [{ from, digest }, directory] = [await setUp(), tempDir()];
  const other = from.image('2', [layers[0]]).digest;
  for (const [tag, name] of [
    ['', 'v1'],
    ['', 'V1'],
    [':2', 'v1'],
    [':2', 'example.test/app:2'],
  ])
    await copyImage(at(from, tag), `oci:${directory}:${name}`, LOCAL);
  const digestOf = async (name) => (await inspectImage(`oci:${directory}:${name}`)).digest;
  expect(await Promise.all(['V1', 'v1', 'example.test/app:2', '@0'].map(digestOf))).toEqual([
    digest,
    other,
    other,
    digest,
  ]);
  await fails(copyImage(`oci:${directory}`, at(from)), 'AMBIGUOUS', '"V1"');
  await fails(copyImage(at(from), `oci:${directory}:../x y`, LOCAL), 'INVALID_NAME');
  await fails(copyImage(`ann:hunter2@${from.app}`, at(from)), 'INVALID_NAME', /^(?!.*hunter2).*docker:\/\//);
});

test('inspect describes a remote image, and fetches no layer', async () => {
  const [registry, cli] = [await fakeRegistry(), command()];
  const { digest, images } = publishIndex(registry, 'latest', ['s390x', HOST.architecture]);
  const inspect = async (...flags) =>
    (await launch([...cli.argv, 'inspect', '--tls-verify=false', ...flags, at(registry)]).ended).stdout;
  const [found] = JSON.parse(await inspect('--platform', 'linux/s390x'));
  expect(found).toMatchObject({
    digest,
    manifest: images.s390x,
    config: { architecture: 's390x' },
    platforms: [{ architecture: 's390x' }, HOST],
  });
  expect([registry.requests('blobs').length, existsSync(cli.root), sha256(await inspect('--raw'))]).toEqual([
    1,
    false,
    digest,
  ]);
  registry.manifests.set('latest', json({ schemaVersion: 2, manifests: [] }));
  expect((await inspectImage(registry.app, LOCAL)).image).toBeUndefined();
});

describe("Debian's registry", () => {
  needs('docker-registry');

  test('takes chunks, and mounts what another of its repositories has', async () => {
    const [{ from, digest }, { host, stop }, skipped] = [
      await setUp({ edit: asDocker }),
      await startRegistry(tempDir()),
      [],
    ];
    onTestFinished(stop);
    await copyImage(at(from), `docker://${host}/one`, { ...LOCAL, chunkSize: 400_000 });
    await copyImage(`docker://${host}/one`, `docker://${host}/two`, {
      ...LOCAL,
      onProgress: (each) => skipped.push(each.skipped),
    });
    expect([skipped, (await pull(await newRepo(), `${host}/two@${digest}`, LOCAL)).id]).toEqual([
      [true, true, true],
      ID,
    ]);
  });
});

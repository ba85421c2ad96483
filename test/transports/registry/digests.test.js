// People pin digests, so a digest must survive.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { check, copyImage, gc, inspectImage, load, pull, push, pushIndex, Repository, save } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { startRegistry } from '../../support/docker-registry.js';
import { asDocker, collectWarnings, fakeRegistry, LOCAL, publishIndex, refuse } from '../../support/fake-registry.js';
import { archive, configOf, dockerFiles, HOST, hex, loadLayers, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails, needs, tempDir } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a', 'base'.repeat(999))), tar(file('b', 'top'))];
/** Not what we would make of them. */
const blobsOf = (tars, level = 1) => tars.map((layer) => gzipSync(layer, { level }));
const newRepo = (options) => openRepo({ driver: 'virtual', ...options });
const manifestIn = (registry, tag = 'latest') => JSON.parse(registry.manifests.get(tag));
const HEALTHY = configOf(layers, { config: { Healthcheck: { Test: ['CMD', 'true'] } } });

async function pulled(rest, options) {
  const [from, to, repo] = [await fakeRegistry(), await fakeRegistry(), await newRepo(options)];
  const { digest } = from.image('latest', layers, { blobs: blobsOf(layers), ...rest });
  return { from, to, repo, digest, image: await pull(repo, from.app, LOCAL) };
}

describe('an index', () => {
  test("names the image that was pulled through it, and the host's if there are several", async () => {
    const [registry, repo] = [await fakeRegistry(), await newRepo()];
    const { digest, images } = publishIndex(registry, 'latest', ['s390x', HOST.architecture]);
    const other = await pull(repo, registry.app, { ...LOCAL, platform: 'linux/s390x' });
    expect((await repo.images.get(`${registry.app}@${digest}`)).id).toBe(other.id);
    const own = await pull(repo, registry.app, LOCAL);
    await gc(repo);
    expect([
      (await repo.images.get(digest)).id,
      [...(await own.indexes()).keys()],
      [...(await own.manifests()).keys()],
    ]).toEqual([own.id, [digest], [images[HOST.architecture]]]);
    expect((await push(repo, own, `${registry.app}@${digest}`, LOCAL)).digest).toBe(digest);
    await checkedState(repo.path);
    for (const image of [own, other]) await image.remove();
    expect([await repo.images.find(digest), readdirSync(join(repo.path, 'refs'))]).toEqual([undefined, []]);
  });

  test('is not replaced by one platform without a warning', async () => {
    const [registry, repo, { warnings, options }] = [await fakeRegistry(), await newRepo(), collectWarnings()];
    publishIndex(registry, 'latest', ['s390x', HOST.architecture]);
    const image = await pull(repo, registry.app, LOCAL);
    await push(repo, image, `${registry.app}:new`, options);
    expect(warnings).toEqual([]);
    for (const _ of [1, 2]) await push(repo, image, registry.app, options);
    expect(warnings).toEqual([expect.stringMatching(/latest is an index.*one platform/)]);
  });

  test('is made of several images, in a registry or a layout', async () => {
    const [registry, repo] = [await fakeRegistry(), await newRepo()];
    const platforms = [{ os: 'linux', architecture: 'arm', variant: 'v7' }, HOST];
    const images = await load(
      repo,
      await archive(dockerFiles(...platforms.map((platform) => ({ layers, config: configOf(layers, platform) })))),
    );
    for (const place of [`docker://${registry.app}`, `oci:${tempDir()}:1`, `oci-archive:${tempDir()}/a.tar`]) {
      const { digest } = await pushIndex(repo, images, place, { ...LOCAL, annotations: { note: 'x' } });
      const found = await inspectImage(place, { ...LOCAL, platform: 'linux/arm/v7' });
      expect(found).toMatchObject({ digest, platforms, annotations: { note: 'x' }, image: { id: images[0].id } });
    }
    await fails(
      pushIndex(repo, [images[1], await loadLayers(repo, [layers[1]])], registry.app, LOCAL),
      'AMBIGUOUS',
      'both for linux/',
    );
    registry.on('PUT .*manifests/2', ({ headers }, response, next) =>
      headers['content-type'].includes('oci') ? refuse(response, 415, 'UNSUPPORTED') : next(),
    );
    await pushIndex(repo, images, `${registry.app}:2`, LOCAL);
    expect(manifestIn(registry, '2').mediaType).toContain('manifest.list.v2');
  });
});

describe('pushing back', () => {
  needs('docker-registry');

  test('keeps the digest and uploads no layer, wherever the store had the layers from', async () => {
    const [fake, repo, { host, stop }] = [await fakeRegistry(), await newRepo(), await startRegistry(tempDir())];
    onTestFinished(stop);
    await loadLayers(repo, layers);
    // One config, in two compressions.
    const digests = [1, 0].map(
      (level) => fake.image(`${level}`, layers, { blobs: blobsOf(layers, level), edit: asDocker }).digest,
    );
    for (const level of [1, 0]) {
      await copyImage(`docker://${fake.app}:${level}`, `docker://${host}/level${level}`, LOCAL);
      await pull(repo, `${host}/level${level}`, LOCAL);
    }
    for (const [at, level] of [1, 0].entries()) {
      for (const target of [`level${level}:stable`, 'other/repository']) {
        const skipped = [];
        const onProgress = (progress) => skipped.push(progress.skipped);
        const { digest } = await push(repo, `${host}/level${level}`, `${host}/${target}`, { ...LOCAL, onProgress });
        expect([digest, skipped]).toEqual([digests[at], [true, true]]);
      }
    }
  });
});

test("a blob that a manifest merely claims for a layer is not sent for another image's", async () => {
  const [registry, repo] = [await fakeRegistry(), await newRepo()];
  const own = await loadLayers(repo, layers);
  const evil = gzipSync(tar(file('evil')));
  registry.image('latest', [layers[0]], { blobs: [evil] });
  await push(repo, await pull(repo, registry.app, LOCAL), `${registry.app}:back`, LOCAL);
  await push(repo, own, `${registry.app}:own`, LOCAL);
  expect(manifestIn(registry, 'own').layers[0].digest).not.toBe(sha256(evil));
  await fails(
    pull(await Repository.open(repo.path, { keepBlobs: true }), registry.app, LOCAL),
    'DIGEST_MISMATCH',
    'its tar',
  );
});

describe('where layers are compressed anew', () => {
  test('the format and the annotations stay, but for those about the old blob', async () => {
    const edit = (manifest) => {
      asDocker(manifest);
      manifest.annotations = { source: 'here' };
      manifest.layers[0].annotations = {
        title: 'base',
        'io.github.containers.zstd-chunked.manifest-position': '1:2:3:1',
      };
    };
    const { to, repo, image, digest } = await pulled({ edit });
    expect((await push(repo, image, to.app, LOCAL)).digest).not.toBe(digest);
    const { mediaType, annotations, layers: sent } = manifestIn(to);
    expect([mediaType, annotations, sent[0].annotations]).toEqual([
      expect.stringContaining('docker'),
      { source: 'here' },
      { title: 'base' },
    ]);
    // The manifest that has just been made is not the one that came in.
    await fails(
      push(repo, image, to.app, { ...LOCAL, preserveDigests: true }),
      'DIGEST_WOULD_CHANGE',
      new RegExp(`${digest}.*--keep-blobs`),
    );
    await fails(save(repo, image, tempDir(), { format: 'oci-dir', preserveDigests: true }), 'DIGEST_WOULD_CHANGE');
  });

  test("a Docker archive's HEALTHCHECK leads to Docker's format", async () => {
    const [registry, repo] = [await fakeRegistry(), await newRepo()];
    const [image] = await load(repo, await archive(dockerFiles({ layers, config: HEALTHY })));
    await push(repo, image, registry.app, LOCAL);
    expect(manifestIn(registry).mediaType).toContain('docker');
  });

  test.each([
    ['oci', 400, 'MANIFEST_INVALID', {}, 'docker'],
    ['oci', 405, 'UNSUPPORTED', {}, 'docker'],
    ['docker', 415, 'MANIFEST_INVALID', { edit: asDocker }, 'oci'],
  ])('a registry that refuses %s with %i gets the other format', async (refused, status, code, rest, other) => {
    const [{ to, repo, image }, { warnings, options }] = [await pulled(rest), collectWarnings()];
    to.on('PUT .*manifests', ({ headers }, response, next) =>
      headers['content-type'].includes(refused) ? refuse(response, status, code) : next(),
    );
    await fails(push(repo, image, to.app, { ...LOCAL, format: refused }), 'REGISTRY_REFUSED', code);
    await push(repo, image, to.app, options);
    expect([manifestIn(to).mediaType, warnings]).toEqual([
      expect.stringContaining(other),
      [expect.stringContaining(`in the ${other} format`)],
    ]);
  });
});

describe('keepBlobs', () => {
  test.each([
    ['OCI', {}],
    ['Docker', { edit: asDocker }],
    ['uncompressed', { blobs: layers, layerType: 'layer.v1.tar' }],
  ])('keeps the digest of an %s image through save, load and push', async (_name, rest) => {
    const { to, repo, image, digest } = await pulled(rest, { keepBlobs: true });
    const [path, second] = [join(tempDir(), 'a.tar'), await newRepo({ keepBlobs: true })];
    await save(repo, image, path, { format: 'oci-archive' });
    const [loaded] = await load(second, path);
    expect((await push(second, loaded, to.app, LOCAL)).digest).toBe(digest);
    expect((await pull(await newRepo(), `${to.app}@${digest}`, LOCAL)).id).toBe(image.id);
    await fails(save(repo, image, path, { preserveDigests: true }), 'DIGEST_WOULD_CHANGE', 'docker-archive');
    await fails(
      push(repo, image, to.app, { ...LOCAL, preserveDigests: true, compression: 'zstd' }),
      'DIGEST_WOULD_CHANGE',
    );
    await checkedState(repo.path);
    await expectIdle(repo);
  });

  test('fetches the blobs of layers that the store has, and check finds one that has changed', async () => {
    const { from, to, repo: plain, digest } = await pulled();
    const repo = await Repository.open(plain.path, { keepBlobs: true });
    const image = await pull(repo, from.app, LOCAL);
    const path = join(repo.path, 'layers', image.layerId, 'kept', hex(blobsOf(layers)[1]));
    writeFileSync(path, readFileSync(path).fill(1, 5, 6));
    await fails(push(repo, image, to.app, LOCAL), 'DAMAGED', 'not the blob that was kept');
    expect((await check(repo, { repair: true })).problems).toMatchObject([{ id: image.layerId, resolved: true }]);
    await pull(repo, from.app, LOCAL);
    expect((await push(repo, image, to.app, { ...LOCAL, preserveDigests: true })).digest).toBe(digest);
  });

  test('is a flag of the command, as is --digestfile', async () => {
    const [{ from, to, digest }, cli, path] = [
      await pulled(),
      command('--driver', 'virtual'),
      join(tempDir(), 'digest'),
    ];
    for (const words of [
      ['pull', '--keep-blobs', from.app],
      ['push', '--preserve-digests', '--digestfile', path, from.app, to.app],
    ])
      expect(await launch([...cli.argv, ...words, '--tls-verify=false']).ended).toMatchObject({
        status: 0,
        stderr: '',
      });
    expect(readFileSync(path, 'utf8')).toBe(digest);
  });
});

test('an image that release 1 pulled, with no origins, is pushed back as it came', async () => {
  const [registry, repo] = [await fakeRegistry(), await newRepo()];
  await loadLayers(repo, layers);
  const { digest } = registry.image('latest', layers, { blobs: blobsOf(layers) });
  const image = await pull(repo, registry.app, LOCAL);
  rmSync(join(repo.path, 'images', image.id, 'origins.json'));
  expect((await push(repo, image, `${registry.app}:2`, LOCAL)).digest).toBe(digest);
});

test("a stranger's manifest for the same config does not turn a layer into a link to elsewhere", async () => {
  const [from, to, repo] = [await fakeRegistry(), await fakeRegistry(), await newRepo()];
  const image = await loadLayers(repo, layers);
  const edit = (manifest) =>
    Object.assign(manifest.layers[1], {
      mediaType: 'application/vnd.oci.image.layer.nondistributable.v1.tar+gzip',
      digest: sha256('other'),
      urls: [`${from.origin}/other`],
    });
  from.image('latest', layers, { edit });
  expect((await pull(repo, from.app, LOCAL)).id).toBe(image.id);
  await fails(push(repo, image, to.app, { ...LOCAL, preserveDigests: true }), 'DIGEST_WOULD_CHANGE', 'never checked');
  await push(repo, image, to.app, LOCAL);
  expect(manifestIn(to).layers.map(({ digest, urls }) => [to.blobs.has(digest), urls])).toEqual([
    [true, undefined],
    [true, undefined],
  ]);
});

// Against Debian's docker-registry, with skopeo on the other side.
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { listTags, pull, push } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { command } from '../../support/cli.js';
import { makeCertificate, startRegistry } from '../../support/docker-registry.js';
import { LOCAL } from '../../support/fake-registry.js';
import { archive, configOf, DRIVERS, dockerFiles, hex, json, loadLayers, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails, needs, run, tempDir, tempFile } from '../../support/system.js';
import { slowUnlessOverlay, testEach } from '../../support/tags.js';
import { file, sha256, tar, whiteout } from '../../support/tar.js';
import { filesIn } from '../../support/tree.js';

needs('mount', 'docker-registry', 'skopeo', 'openssl', 'htpasswd');

const layers = [tar(file('a', 'base'), file('gone')), tar(whiteout('gone'), file('b', 'top'.repeat(100_000)))];
const ID = hex(configOf(layers));
const skopeo = (...args) =>
  run('skopeo', ['--insecure-policy', ...args], {
    env: { PATH: process.env.PATH, REGISTRY_AUTH_FILE: tempFile('{}') },
  });
const source = async () => `docker-archive:${tempFile(await archive(dockerFiles({ layers })))}`;
const rawManifest = (name, ...flags) =>
  skopeo('inspect', '--raw', ...(flags.length > 0 ? flags : ['--tls-verify=false']), `docker://${name}`);

async function registry(options) {
  const { host, stop } = await startRegistry(tempDir(), options);
  onTestFinished(stop);
  return host;
}

/** The image's ID and its layers' digests, once skopeo has fetched it and undone the compression. */
function fetchedBySkopeo(name, ...flags) {
  const directory = tempDir();
  skopeo(
    'copy',
    '--dest-decompress',
    ...(flags.length > 0 ? flags : ['--src-tls-verify=false']),
    `docker://${name}`,
    `dir:${directory}`,
  );
  const manifest = JSON.parse(readFileSync(join(directory, 'manifest.json')));
  return [manifest.config, ...manifest.layers].map(({ digest }) =>
    sha256(readFileSync(join(directory, digest.slice(7)))),
  );
}
const DIGESTS = [`sha256:${ID}`, ...layers.map(sha256)];

testEach(DRIVERS, slowUnlessOverlay)(
  'we pull what skopeo pushed, and push it on with the same digest (%s)',
  async (driver) => {
    const [host, repo] = [await registry(), await openRepo({ driver })];
    skopeo('copy', '--dest-tls-verify=false', await source(), `docker://${host}/team/app:1`);
    const digest = sha256(rawManifest(`${host}/team/app:1`));
    const image = await pull(repo, `${host}/team/app:1`, LOCAL);
    expect([image.id, await image.names.list(), [...(await image.manifests()).keys()]]).toEqual([
      ID,
      [`${host}/team/app:1`],
      [digest],
    ]);
    expect((await pull(await openRepo({ driver }), `${host}/team/app@${digest}`, LOCAL)).id).toBe(ID);

    // The blobs are mounted from the repository that they came from.
    const progress = [];
    const pushed = await push(repo, image, `${host}/other`, {
      ...LOCAL,
      onProgress: (each) => progress.push(each.skipped),
    });
    expect([pushed, progress]).toEqual([{ reference: `${host}/other:latest`, digest }, [true, true]]);
    expect(fetchedBySkopeo(`${host}/other`)).toEqual(DIGESTS);
    await checkedState(repo.path);
    await expectIdle(repo);
    if (driver !== 'virtual') expect(Object.keys(filesIn((await image.mount()).path))).toEqual(['a', 'b']);
  },
);

test.each(['gzip', 'zstd', 'zstd:chunked'])("we pull skopeo's OCI images in %s", async (format) => {
  const [host, repo] = [await registry(), await openRepo()];
  skopeo(
    'copy',
    '--dest-tls-verify=false',
    '--format=oci',
    `--dest-compress-format=${format}`,
    await source(),
    `docker://${host}/app`,
  );
  const manifest = JSON.parse(rawManifest(`${host}/app`));
  expect(manifest.layers[1].mediaType).toContain(format.split(':')[0]);
  expect(JSON.stringify(manifest).includes('zstd-chunked')).toBe(format === 'zstd:chunked');
  const image = await pull(repo, `${host}/app`, LOCAL);
  expect([`sha256:${image.id}`, (await image.layers()).map(({ digest }) => digest)]).toEqual([
    manifest.config.digest,
    layers.map(sha256),
  ]);
});

test.each([
  [{}, 'application/vnd.oci.image.layer.v1.tar+gzip'],
  [{ compression: 'zstd', level: 5 }, 'application/vnd.oci.image.layer.v1.tar+zstd'],
  [{ format: 'docker' }, 'application/vnd.docker.image.rootfs.diff.tar.gzip'],
])('skopeo pulls what we pushed with %j', async (options, type) => {
  const [host, repo] = [await registry(), await openRepo()];
  const image = await loadLayers(repo, layers, [`${host}/app:1`]);
  const { digest } = await push(repo, image, undefined, { ...LOCAL, ...options });
  const manifest = rawManifest(`${host}/app:1`);
  expect([digest, JSON.parse(manifest).layers[0].mediaType]).toEqual([sha256(manifest), type]);
  expect(fetchedBySkopeo(`${host}/app:1`)).toEqual(DIGESTS);
  expect((await repo.images.get(`${host}/app@${digest}`)).id).toBe(ID);

  const phases = [];
  await push(repo, image, `${host}/second:2`, {
    ...LOCAL,
    ...options,
    onProgress: ({ phase, skipped }) => phases.push([phase, skipped]),
  });
  expect(phases).toEqual(Array(2).fill(['upload', true]));
  await push(repo, image, `${host}/app:2`, { ...LOCAL, ...options });
  expect((await listTags(`${host}/app`, LOCAL)).sort()).toEqual(['1', '2']);
  await checkedState(repo.path);
  await expectIdle(repo);
});

test('an image whose top layer is open is pushed as it is now', async () => {
  const [host, repo] = [await registry(), await openRepo()];
  const top = await repo.createLayer('open', { parent: (await loadLayers(repo, layers)).layerId });
  await top.unpack(tar(file('c', 'new')));
  await push(repo, await repo.newImage(top), `${host}/app`, LOCAL);
  expect(filesIn((await (await pull(await openRepo(), `${host}/app`, LOCAL)).mount()).path).c).toBe('new');
});

test("the registry's own codes reach the caller", async () => {
  const [host, repo] = [await registry(), await openRepo()];
  expect(await fails(pull(repo, `${host}/none`, LOCAL), 'REGISTRY_REFUSED', 'manifest unknown')).toMatchObject({
    status: 404,
    registryCode: 'MANIFEST_UNKNOWN',
  });
  expect((await fails(listTags(`${host}/none`, LOCAL), 'REGISTRY_REFUSED')).registryCode).toBe('NAME_UNKNOWN');
  await fails(pull(repo, `${host}/none`, { authFile: false }), 'NETWORK_FAILED', '--tls-verify=false');
});

describe('with TLS and a password', () => {
  async function secured() {
    const [tls, certDir] = [makeCertificate(tempDir(), 'server'), tempDir()];
    copyFileSync(tls.certificate, join(certDir, 'ca.crt'));
    return {
      certDir,
      ca: readFileSync(tls.certificate, 'utf8'),
      host: await registry({ tls, user: ['ann', 'pässword:1'] }),
    };
  }

  test('the command pulls from skopeo and pushes to it', async () => {
    const [{ host, certDir }, cli] = [await secured(), command()];
    skopeo(
      'copy',
      `--dest-cert-dir=${certDir}`,
      '--dest-creds=ann:pässword:1',
      await source(),
      `docker://${host}/app:1`,
    );
    const authFile = tempFile(json({ auths: { [host]: { auth: Buffer.from('ann:pässword:1').toString('base64') } } }));
    expect(cli.ok('pull', '--cert-dir', certDir, '--authfile', authFile, `docker://${host}/app:1`)).toBe(ID);
    const flags = ['--cert-dir', certDir, '--creds', 'ann:pässword:1'];
    const digest = cli.ok('push', ...flags, '--compression-format', 'zstd', `${host}/app:1`, `${host}/app:2`);
    expect(sha256(rawManifest(`${host}/app:2`, ...flags))).toBe(digest);
    expect(fetchedBySkopeo(`${host}/app:2`, `--src-cert-dir=${certDir}`, '--src-creds=ann:pässword:1')).toEqual(
      DIGESTS,
    );
    expect(JSON.parse(cli.ok('tags', '--json', ...flags, `${host}/app`)).sort()).toEqual(['1', '2']);
  });

  test('an unknown certificate and a wrong password are refused', async () => {
    const [{ host, ca }, repo] = [await secured(), await openRepo()];
    const image = await loadLayers(repo, layers, [`${host}/app`]);
    const credentials = { username: 'ann', password: 'pässword:1' };
    await fails(push(repo, image, undefined, { credentials }), 'NETWORK_FAILED', 'certificate is not trusted');
    await fails(push(repo, image, undefined, { ca, authFile: false }), 'REGISTRY_REFUSED', /401 UNAUTHORIZED.*log in/);
    await fails(
      pull(repo, `${host}/app`, { ca, credentials: { username: 'ann', password: 'wrong' } }),
      'REGISTRY_REFUSED',
      'check the credentials',
    );
    await push(repo, image, undefined, { ca, credentials });
    expect((await pull(await openRepo(), `${host}/app`, { tlsVerify: false, credentials })).id).toBe(ID);
  });
});

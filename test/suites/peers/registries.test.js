// Images that reach today's tools through a registry.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyImage, inspectImage, load, login, pull, push, pushIndex } from 'overmount';
import { expect, onTestFinished, test } from 'vitest';
import { baseArchive } from '../../support/build.js';
import { startRegistry } from '../../support/docker-registry.js';
import { archive, configOf, dockerFiles, HOST, openRepo } from '../../support/images.js';
import { startContainerd, startDocker, startPodman } from '../../support/peers/engines.js';
import { testPeers } from '../../support/peers/fixture.js';
import { cosignOf, skopeoOf } from '../../support/peers/tools.js';
import { needs, tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';
import { snapshot } from '../../support/tree.js';

needs('mount', 'busybox', 'docker-registry');

async function newRegistry(options) {
  const registry = await startRegistry(tempDir(), options);
  onTestFinished(registry.stop);
  return registry.host;
}

/** Our base image, pushed as `name`:1 to a new registry. */
async function published() {
  const repo = await openRepo();
  const [image] = await load(repo, await baseArchive());
  const name = `${await newRegistry()}/app`;
  const { digest } = await push(repo, image, `${name}:1`, { tlsVerify: false });
  return { image, name, digest };
}

test('skopeo 1.18 reads what we push, and we pull its zstd:chunked copy', async () => {
  const { image, name, digest } = await published();
  const peers = await testPeers();
  const skopeo = skopeoOf(peers);
  expect(skopeo('--version')).toMatch(/version 1\.18\./);
  expect(skopeo('inspect', '--tls-verify=false', '--format={{.Digest}}', `docker://${name}:1`)).toBe(digest);

  // In a registry that has the layer already, skopeo would not compress it again.
  const copy = `${await newRegistry()}/app:1`;
  const flags = ['--src-tls-verify=false', '--dest-tls-verify=false', '--dest-compress-format=zstd:chunked'];
  skopeo('copy', ...flags, '--format=oci', `docker://${name}:1`, `docker://${copy}`);
  const [layer] = JSON.parse(skopeo('inspect', '--tls-verify=false', '--raw', `docker://${copy}`)).layers;
  expect(layer.annotations).toHaveProperty(['io.github.containers.zstd-chunked.manifest-position']);

  const pulled = await pull(await openRepo(), copy, { tlsVerify: false });
  expect(snapshot((await pulled.mount()).path)).toEqual(snapshot((await image.mount()).path));
});

test('cosign 2.5 signs what we push, under the digest that we report', async () => {
  const { name, digest } = await published();
  const peers = await testPeers();
  const cosign = cosignOf(peers);
  // Debian's build calls its own version "devel".
  expect(peers.run(['dpkg-query', '--show', 'cosign'])).toMatch(/\t2\.5\./);
  const [ours, other] = [cosign.newKey(), cosign.newKey()];
  cosign.sign(ours, `${name}:1`);
  expect(cosign.verify(ours, `${name}:1`).map(({ critical }) => critical.image)).toEqual([
    { 'docker-manifest-digest': digest },
  ]);
  expect(() => cosign.verify(other, `${name}:1`)).toThrow(/no matching signatures/);
});

const PLAIN = { tlsVerify: false, authFile: false };

/** Each engine's `pull` gives the digests under which it knows the image. `pushNew` loads an archive and pushes it. */
const ENGINES = {
  async 'Docker 26'(peers) {
    const docker = await startDocker(peers);
    expect(docker('version', '--format={{.Server.Version}}')).toMatch(/^26\./);
    return {
      pull: (name) => docker('pull', name) && docker('image', 'inspect', '--format={{.RepoDigests}}', name),
      load: (path) => docker('load', '--input', path),
      push: (name, target) => docker('tag', name, target) + docker('push', target),
      save: (name, path) => docker('save', '--output', path, name),
    };
  },
  async containerd(peers) {
    const ctr = await startContainerd(peers);
    const listed = (name) => ctr('images', 'list', `name==${name}`);
    return {
      pull: (name) => ctr('images', 'pull', '--plain-http', name) && listed(name),
      load: (path) => ctr('images', 'import', path),
      push: (name, target) => ctr('images', 'push', '--plain-http', target, name) + listed(name),
      save: (name, path) => ctr('images', 'export', path, name),
    };
  },
  async 'podman 5'(peers) {
    const podman = startPodman(peers);
    expect(podman('--version')).toMatch(/version 5\./);
    const digestFile = join(peers.directory, 'digest');
    return {
      pull: (name) =>
        podman('pull', '--tls-verify=false', name) && podman('image', 'inspect', '--format={{.RepoDigests}}', name),
      load: (path) => podman('load', '--input', path),
      push: (name, target) =>
        podman('push', '--tls-verify=false', '--digestfile', digestFile, name, target) + readFileSync(digestFile),
      save: (name, path) => podman('save', '--output', path, name),
    };
  },
};

/** A new image for each call, so that no engine has its layers already. */
async function imageFor(repo, mark, platform = HOST, config = {}) {
  const layers = [tar(file('mark', `${mark} ${platform.architecture}`)), tar(file('top', mark.repeat(50_000)))];
  return (
    await load(repo, await archive(dockerFiles({ layers, config: configOf(layers, { ...platform, config }) })))
  )[0];
}

test.each(Object.keys(ENGINES))(
  '%s pulls what we push and copy, we pull what it pushes, and the digests agree',
  async (name) => {
    const [repo, one, two, peers] = [await openRepo(), await newRegistry(), await newRegistry(), await testPeers()];
    const engine = await ENGINES[name](peers);
    for (const [tag, options] of Object.entries({
      oci: {},
      docker: { format: 'docker', chunkSize: 200 },
      zstd: { compression: 'zstd' },
    })) {
      const { digest } = await push(repo, await imageFor(repo, tag), `${one}/pushed:${tag}`, { ...PLAIN, ...options });
      expect(engine.pull(`${one}/pushed:${tag}`)).toContain(digest);
    }

    const members = [
      await imageFor(repo, 'multi', { os: 'linux', architecture: 's390x' }),
      await imageFor(repo, 'multi'),
    ];
    const index = await pushIndex(repo, members, `${one}/multi:1`, PLAIN);
    await copyImage(`docker://${one}/multi:1`, `docker://${two}/multi:1`, { ...PLAIN, all: true });
    expect(engine.pull(`${two}/multi:1`)).toContain(index.digest);

    // The engine gets this one from an archive of our copying, and makes the manifest itself or keeps ours.
    const [image, path] = [await imageFor(repo, 'theirs'), join(peers.directory, 'copied.tar')];
    await push(repo, image, `${one}/theirs:1`, { ...PLAIN, format: 'docker' });
    await copyImage(`docker://${one}/theirs:1`, `docker-archive:${path}:example.test/theirs:1`, PLAIN);
    engine.load(path);
    const report = engine.push('example.test/theirs:1', `${two}/theirs:1`);
    const second = await openRepo();
    const pulled = await pull(second, `${two}/theirs:1`, PLAIN);
    const [digest] = (await pulled.manifests()).keys();
    expect([pulled.id, report]).toEqual([image.id, expect.stringContaining(digest)]);
    expect((await push(second, pulled, `${two}/back:1`, PLAIN)).digest).toBe(digest);

    const saved = join(peers.directory, 'saved.tar');
    engine.save('example.test/theirs:1', saved);
    const copied = await copyImage(`docker-archive:${saved}`, `docker://${one}/saved:1`, PLAIN);
    expect([(await inspectImage(`${one}/saved:1`, PLAIN)).image.id, engine.pull(`${one}/saved:1`)]).toEqual([
      image.id,
      expect.stringContaining(copied.digest),
    ]);
  },
);

test('skopeo 1.18 reads each kind of file that we copy to, and we read those that it writes', async () => {
  const [{ image, name, digest }, peers] = [await published(), await testPeers()];
  const skopeo = skopeoOf(peers);
  for (const transport of ['oci', 'oci-archive', 'docker-archive']) {
    const [ours, theirs] = ['ours', 'theirs'].map(
      (who) => `${transport}:${peers.directory}/${who}-${transport}:example.test/app:1`,
    );
    await copyImage(`docker://${name}:1`, ours, PLAIN);
    skopeo('copy', ours, theirs);
    const copied = await copyImage(theirs, `docker://${name}:${transport}`, PLAIN);
    if (transport !== 'docker-archive') expect(copied.digest).toBe(digest);
    expect((await pull(await openRepo(), copied.reference, PLAIN)).id).toBe(image.id);
  }
});

test('podman 5 uses our login, and finds the HEALTHCHECK of an image that we have compressed anew', async () => {
  const [repo, host, peers] = [await openRepo(), await newRegistry({ user: ['ann', 'pä:ss'] }), await testPeers()];
  const [podman, authFile] = [startPodman(peers), join(peers.directory, 'auth.json')];
  await login(host, { username: 'ann', password: 'pä:ss' }, { tlsVerify: false, authFile });
  const image = await imageFor(repo, 'healthy', HOST, { Healthcheck: { Test: ['CMD', 'true'] } });
  await push(repo, image, `${host}/app`, { tlsVerify: false, authFile });
  podman('pull', '--tls-verify=false', '--authfile', authFile, `${host}/app`);
  expect(podman('image', 'inspect', '--format={{.HealthCheck.Test}}', `${host}/app`)).toBe('[CMD true]');
});

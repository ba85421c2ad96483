// Images that reach today's tools through a registry.
import { load, pull, push } from 'overmount';
import { expect, onTestFinished, test } from 'vitest';
import { baseArchive } from '../support/build.js';
import { startRegistry } from '../support/docker-registry.js';
import { openRepo } from '../support/images.js';
import { testPeers } from '../support/peers/fixture.js';
import { cosignOf, skopeoOf } from '../support/peers/tools.js';
import { needs, tempDir } from '../support/system.js';
import { snapshot } from '../support/tree.js';

needs('mount', 'busybox', 'docker-registry');

async function newRegistry() {
  const registry = await startRegistry(tempDir());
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

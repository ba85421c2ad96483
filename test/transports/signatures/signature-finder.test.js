// The locations of signatures: cosign's tag, referrers, lookaside storage and OpenShift's API.
import { pull, verifyImage } from 'overmount';
import { describe, expect, test } from 'vitest';
import { answer, fakeRegistry, LOCAL, publishIndex, refuse } from '../../support/fake-registry.js';
import { HOST, json, openRepo } from '../../support/images.js';
import { gpgClaim, newGpgHome, newLookaside } from '../../support/signing/gpg.js';
import {
  attachLayers,
  attachReferrer,
  base64,
  bundleOf,
  byKey,
  claim,
  cosignLayer,
  newKey,
  requiring,
} from '../../support/signing/sigstore.js';
import { fails, needs } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const key = newKey();
const failing = (_, response) => refuse(response, 500, 'UNKNOWN');

async function setUp() {
  const [registry, repo, lookaside] = [await fakeRegistry(), await openRepo({ driver: 'virtual' }), newLookaside()];
  const [name, { digest }] = [`${registry.app}:1`, registry.image('1', [tar(file('a'))])];
  /** Returns the formats of the signatures that were accepted, which must also pass offline. */
  async function attempt(requirements = [byKey(key, 'matchRepository')], signatureStorage = lookaside.storage) {
    const policy = requiring(...requirements);
    await pull(repo, name, { ...LOCAL, policy, signatureStorage });
    return (await verifyImage(repo, name, { policy })).signatures.map(({ format }) => format);
  }
  const layerBy = (signer) => cosignLayer(signer, claim(digest, name));
  return { registry, lookaside, name, digest, attempt, layerBy };
}

describe('a good signature is found', () => {
  test('in the tag, though the referrers API fails or never ends', async () => {
    const { registry, digest, attempt, layerBy } = await setUp();
    attachLayers(registry, digest, [layerBy(key)]);
    registry.on(
      'referrers/',
      (_, response) => answer(response, 200, json({ manifests: Array(1025).fill({ digest }) })),
      1,
    );
    expect(await attempt()).toEqual(['cosign']);
    registry.on('referrers/', failing);
    expect(await attempt()).toEqual(['cosign']);
    await fails(attempt([byKey(newKey())]), 'REGISTRY_REFUSED', '500');
  });

  test('in a bundle, though the tag, the referrers API and another referrer all fail', async () => {
    const { registry, digest, attempt } = await setUp();
    const other = attachReferrer(registry, digest, bundleOf(newKey(), digest));
    attachReferrer(registry, digest, bundleOf(key, digest));
    for (const pattern of [/\.sig/, 'referrers/', other.digest]) registry.on(pattern, failing);
    expect(await attempt()).toEqual(['bundle']);
  });

  test('in a bundle, though the tag is over the limit in bytes', { tags: ['slow'] }, async () => {
    const { registry, digest, attempt } = await setUp();
    attachLayers(registry, digest, Array(33).fill({ data: Buffer.alloc(2 ** 20) }));
    attachReferrer(registry, digest, bundleOf(key, digest));
    expect(await attempt()).toEqual(['bundle']);
  });

  test('in the tag, after one whose blob fails', async () => {
    const { registry, digest, attempt, layerBy } = await setUp();
    attachLayers(registry, digest, [cosignLayer(key, Buffer.from('other')), layerBy(key)]);
    registry.on(sha256('other'), failing);
    expect(await attempt()).toEqual(['cosign']);
  });

  test("on the manifest, though the index's signatures cannot be read", async () => {
    const { registry, name, attempt } = await setUp();
    const { digest, images } = publishIndex(registry, '1', [HOST.architecture]);
    const own = images[HOST.architecture];
    attachLayers(registry, own, [cosignLayer(key, claim(own, name))]);
    registry.on(`${digest.slice(7)}.sig`, failing);
    expect(await attempt()).toEqual(['cosign']);
  });

  test('after 200 signatures by someone else', { tags: ['slow'] }, async () => {
    const [{ registry, digest, attempt, layerBy }, other] = [await setUp(), newKey()];
    attachLayers(registry, digest, [...Array.from({ length: 200 }, () => layerBy(other)), layerBy(key)]);
    expect(await attempt([byKey(other), byKey(key)])).toHaveLength(201);
    await fails(attempt([byKey(newKey())]), 'POLICY_REFUSED', '9, 10 and 191 more');
  });

  test("in lookaside storage, in podman's format for Sigstore, though the registry fails", async () => {
    const { registry, lookaside, digest, attempt, layerBy } = await setUp();
    const { data, annotations } = layerBy(key);
    const mimeType = 'application/vnd.dev.cosign.simplesigning.v1+json';
    const texts = ['{', JSON.stringify({ mimeType, payload: base64(data), annotations })];
    lookaside.put(
      'app',
      digest,
      texts.map((text) => `\0sigstore-json\n${text}`),
    );
    registry.on(/\.sig/, failing);
    expect(await attempt()).toEqual(['cosign']);
  });
});

test('a Sigstore signature in lookaside storage may have only strings for annotations', async () => {
  const { lookaside, digest, attempt, layerBy } = await setUp();
  const { data, annotations } = layerBy(key);
  const document = {
    mimeType: 'application/vnd.dev.cosign.simplesigning.v1+json',
    payload: base64(data),
    annotations: { ...annotations, 'dev.sigstore.cosign/certificate': { length: 1e9 } },
  };
  lookaside.put('app', digest, [`\0sigstore-json\n${json(document)}`]);
  await fails(attempt(), 'POLICY_REFUSED', 'an annotation is not a string');
});

describe('a good GPG signature is found', { tags: ['slow'] }, () => {
  needs('gpg');

  test("before a lookaside file that fails, and in OpenShift's API if the registry announces it", async () => {
    const [{ registry, name, digest, attempt }, signer] = [await setUp(), newGpgHome().newKey('ann')];
    const [signature, requirements] = [signer.sign(gpgClaim(digest, name)), [signer.requirement()]];
    const signatures = [{ schemaVersion: 2, type: 'atomic', name: `${digest}@1`, content: base64(signature) }];
    registry.on(`/extensions/v2/app/signatures/${digest}`, (_, response) =>
      answer(response, 200, json({ signatures })),
    );
    await fails(attempt(requirements), 'POLICY_REFUSED', 'there is none in');

    const remote = { default: { lookaside: `http://${registry.host}/lookaside` } };
    const prefixed = Buffer.concat([Buffer.from('\0simple-signing\n'), signature]);
    registry.on('/signature-1', (_, response) => answer(response, 200, prefixed), 1);
    registry.on('/lookaside/', failing);
    expect(await attempt(requirements, remote)).toEqual(['gpg']);
    await fails(attempt(requirements, remote), 'REGISTRY_REFUSED', '500');
    registry.on(/^GET \/v2\/$/, (_, response) => answer(response, 200, '', { 'x-registry-supports-signatures': '1' }));
    expect(await attempt(requirements, remote)).toContain('gpg');
  });
});

// Signs a new image in a fake registry, and pulls it under one sigstoreSigned requirement.
import { pull, verifyImage } from 'overmount';
import { expect } from 'vitest';
import { fakeRegistry, LOCAL } from '../fake-registry.js';
import { openRepo } from '../images.js';
import { fails } from '../system.js';
import { file, tar } from '../tar.js';
import { attachLayers, attachReferrer, bundleOf, claim, cosignLayer, requiring } from './sigstore.js';

const REPOSITORY = { type: 'matchRepository' };

/** `attempt` publishes a new image, has `sign` sign it, and pulls it. It returns the accepted signatures. */
export async function signedPulls() {
  const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  let count = 0;
  async function attempt(requirement, sign) {
    const [tag, policy] = [
      `v${++count}`,
      requiring({ type: 'sigstoreSigned', signedIdentity: REPOSITORY, ...requirement }),
    ];
    sign(registry.image(tag, [tar(file(tag))]).digest, `${registry.app}:${tag}`);
    const image = await pull(repo, `${registry.app}:${tag}`, { ...LOCAL, policy });
    const { signatures } = await verifyImage(repo, image, { policy });
    expect(signatures).toEqual(await image.signatures());
    return signatures;
  }
  const bundle =
    (signer, options, edit = () => {}) =>
    (digest) => {
      const document = bundleOf(signer, digest, options);
      edit(document, digest);
      attachReferrer(registry, digest, document);
    };
  const cosign =
    (signer, options, edit = () => {}) =>
    (digest, name) => {
      const layer = cosignLayer(signer, claim(digest, name), options);
      edit(layer.annotations);
      attachLayers(registry, digest, [layer]);
    };
  return {
    registry,
    attempt,
    bundle,
    cosign,
    refuses: (why, ...rest) => fails(attempt(...rest), 'POLICY_REFUSED', why),
  };
}

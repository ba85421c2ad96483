// Signatures that a registry could craft without any trusted key. Those that aim at time or memory are sized so that
// a verifier with the flaw would never finish.
import { X509Certificate } from 'node:crypto';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  der,
  EMAIL,
  extension,
  ISSUER,
  NOW,
  newAuthority,
  newSigner,
  sequence,
  trustedRoot,
} from '../../support/signing/authority.js';
import { signedPulls } from '../../support/signing/signed-pulls.js';
import { attachLayers, base64, claim, cosignLayer, newKey } from '../../support/signing/sigstore.js';
import { tempFile } from '../../support/system.js';

const [root, key, to] = [newAuthority(), newKey(), NOW + 600];
const pki = { pki: { caRootsData: root.caData, subjectEmail: EMAIL } };

function spyOnCertificateChecks() {
  const spy = vi.spyOn(X509Certificate.prototype, 'verify');
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test('DER in which each element claims all that follows it is read once', async () => {
  const { attempt, refuses, cosign, bundle } = await signedPulls();
  const overlapping = Buffer.concat(Array.from({ length: 32 }, (_, at) => Buffer.of(4, 2, 4, 4 * (31 - at))));
  const signer = newSigner(root, { to, more: [extension('1.2.3.4', Buffer.concat([overlapping, overlapping]))] });
  expect(await attempt(pki, cosign(signer))).toMatchObject([{ signer: EMAIL }]);
  const trustedRootPath = tempFile(trustedRoot({ authority: root, timestamper: root }));
  const rfc3161Timestamps = [{ signedTimestamp: base64(sequence(overlapping, overlapping)) }];
  await refuses(
    'its timestamp could not be verified',
    { fulcio: { oidcIssuer: ISSUER, subjectEmail: EMAIL }, trustedRootPath },
    bundle(signer, {}, ({ verificationMaterial }) =>
      Object.assign(verificationMaterial, { timestampVerificationData: { rfc3161Timestamps } }),
    ),
  );
});

test('a field that should be base64 is refused if it is a million line ends, or an object with a length', async () => {
  const { refuses, cosign, bundle } = await signedPulls();
  const lineEnds = { 'dev.cosignproject.cosign/signature': `${'\n'.repeat(1e6)}!` };
  await refuses(
    'not in base64',
    { keyData: key.keyData },
    cosign(key, {}, (annotations) => Object.assign(annotations, lineEnds)),
  );
  await refuses(
    'the unknown key "length"',
    { keyData: key.keyData },
    bundle(key, {}, ({ dsseEnvelope }) => Object.assign(dsseEnvelope, { payload: { length: 1e6 } })),
  );
});

test('no signature is checked with the key of an authority that no root has issued', async () => {
  const [{ refuses, cosign }, checks] = [await signedPulls(), spyOnCertificateChecks()];
  await refuses('does not come from', pki, cosign(newSigner(newAuthority(newAuthority()), { to })));
  expect(checks).not.toHaveBeenCalled();
});

test('an RSA key may not have an exponent that Go refuses', async () => {
  const { refuses, cosign } = await signedPulls();
  const slow = newKey('rsa', { modulusLength: 1024, publicExponent: 2 ** 31 + 1 });
  await refuses('not made by the key of its certificate', pki, cosign(newSigner(root, { to, key: slow })));
});

test('an address that is encoded in pieces does not get around an exclusion', async () => {
  const { refuses, cosign } = await signedPulls();
  const excluded = sequence(der(0xa1, sequence(der(0x87, Buffer.of(10, 0, 0, 0, 255, 0, 0, 0)))));
  const authority = newAuthority(root, { more: [extension('2.5.29.30', excluded, true)] });
  await refuses(
    'name constraints rule out',
    { pki: { caRootsData: root.caData, subjectHostname: '10.0.0.1' } },
    cosign(newSigner(authority, { to, names: [der(0xa7, der(4, Buffer.of(10, 0, 0, 1)))] })),
  );
});

test('the event loop runs between two signatures, so that an abort can arrive', async () => {
  const [{ registry, refuses }, events] = [await signedPulls(), []];
  spyOnCertificateChecks().mockImplementation(() => {
    events.push('check');
    setImmediate(() => events.push('turn'));
    return false;
  });
  const layerFor = (digest, name) => cosignLayer({ ...newSigner(root, { to }), chain: [] }, claim(digest, name));
  await refuses('does not come from', pki, (digest, name) =>
    attachLayers(registry, digest, [layerFor(digest, name), layerFor(digest, name)]),
  );
  expect(events.slice(0, 3)).toEqual(['check', 'turn', 'check']);
});

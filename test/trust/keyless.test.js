// Bundles, certificates and logs, against an authority and a log that the tests make.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pull, verifyImage } from 'overmount';
import { describe, expect, test } from 'vitest';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import {
  EMAIL,
  extension,
  ISSUER,
  NOW,
  newAuthority,
  newLog,
  newSigner,
  PERMITTED_NAMES,
  THEN,
  trustedRoot,
  USES,
} from '../support/signing/authority.js';
import {
  attachLayers,
  attachReferrer,
  BUNDLE,
  base64,
  bundleOf,
  byKey,
  claim,
  cosignLayer,
  newKey,
  pem,
  requiring,
  serveReferrers,
} from '../support/signing/sigstore.js';
import { fails, needs, run, tempDir, tempFile } from '../support/system.js';
import { file, sha256, tar } from '../support/tar.js';

const REPOSITORY = { type: 'matchRepository' };

/** `attempt` publishes a new image, has `sign` sign it, and pulls it. It gives who has signed. */
async function bench() {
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

describe('a bundle with a key', () => {
  const key = newKey();
  const own = { keyData: key.keyData };

  test('is found by the fallback tag, and by the pages of the referrers API, among other referrers', async () => {
    const { registry, attempt } = await bench();
    const sign = (digest) => {
      attachReferrer(registry, digest, Buffer.from('an SBOM'), 'application/spdx+json');
      attachReferrer(registry, digest, bundleOf(newKey(), digest));
      attachReferrer(registry, digest, Buffer.from('not JSON'));
      attachReferrer(registry, digest, bundleOf(key, digest), BUNDLE, {
        artifactType: 'application/vnd.oci.empty.v1+json',
      });
    };
    expect(await attempt(own, sign)).toMatchObject([{ format: 'bundle', signer: key.name }]);
    serveReferrers(registry);
    expect(await attempt(own, sign)).toMatchObject([{ format: 'bundle', signer: key.name }]);
    expect(registry.requests(`blobs/${sha256('an SBOM')}`)).toEqual([]);
  });

  test('may be by any of several keys, of any kind that cosign makes', async () => {
    const { attempt, bundle, cosign } = await bench();
    const keys = [
      key,
      newKey('ed25519', {}),
      newKey('rsa', { modulusLength: 2048 }),
      newKey('ec', { namedCurve: 'P-384' }),
    ];
    const keyPaths = keys.map((each) => tempFile(each.pem));
    for (const each of keys)
      for (const sign of [bundle(each), cosign(each)])
        expect(await attempt({ keyPaths }, sign)).toMatchObject([{ signer: each.name }]);
    await attempt({ keyPaths }, bundle(keys[3], { algorithm: 'sha384' }));
  });

  test('is refused unless it signs this image, as a signature and not as an attestation', async () => {
    const { refuses, bundle } = await bench();
    const [other, stating] = [sha256('other'), (statement) => bundle(key, { statement })];
    await refuses('not made by a key that the policy names', own, bundle(newKey()));
    await refuses(
      `for another manifest, ${other}`,
      own,
      stating({ subject: [{ digest: { sha256: other.slice(7) } }] }),
    );
    await refuses('has no subject', own, stating({ subject: [null, {}] }));
    await refuses(
      'an attestation of the type "https://spdx.dev/Document"',
      own,
      stating({ predicateType: 'https://spdx.dev/Document' }),
    );
    const swap = (document, digest) =>
      Object.assign(document.dsseEnvelope, { payload: bundleOf(key, digest).dsseEnvelope.payload });
    await refuses('what it signs has changed', own, bundle(key, { statement: { subject: [] } }, swap));
    await refuses(
      'is not known',
      own,
      bundle(key, {}, (document) => Object.assign(document, { mediaType: BUNDLE.replace('3', '9') })),
    );
    await refuses(
      'it is malformed',
      own,
      bundle(key, {}, ({ dsseEnvelope }) => dsseEnvelope.signatures.pop()),
    );
  });

  test('meets only the identities that ask for no tag, and is held to a name if it has one', async () => {
    const { registry, refuses, bundle } = await bench();
    for (const type of ['matchRepoDigestOrExact', 'matchExact'])
      await refuses('it claims no name', byKey(key, type), bundle(key));
    const named = (digest) =>
      attachReferrer(
        registry,
        digest,
        bundleOf(key, digest, {
          statement: { subject: [{ name: 'other.test/app', digest: { sha256: digest.slice(7) } }] },
        }),
      );
    await refuses('it claims the name "other.test/app"', own, named);
  });
});

describe.each(['cosign', 'bundle'])('a signature in the format of %s', (format) => {
  const [root, log, ctlog] = [newAuthority(), newLog(), newKey()];
  const middle = newAuthority(root);
  const who = { oidcIssuer: ISSUER, subjectEmail: EMAIL };
  const POLICIES = {
    // A bundle carries no chain, so the policy has it all.
    "podman's keys": (fulcio = who) => ({
      fulcio: {
        caData: base64(
          [middle, root]
            .slice(format === 'cosign')
            .map(({ certificate }) => pem('CERTIFICATE', certificate))
            .join(''),
        ),
        ...fulcio,
      },
      rekorPublicKeyDatas: [newKey().keyData, log.keyData],
    }),
    'a trusted root': (fulcio = who) => ({
      fulcio,
      trustedRootPath: tempFile(trustedRoot({ authority: middle, logs: [log], ctlog })),
    }),
  };

  test.each(Object.keys(POLICIES))('is keyless under %s', async (kind) => {
    const { attempt, refuses, [format]: signed } = await bench();
    const [policy, signer] = [POLICIES[kind](), (options, parent = middle) => newSigner(parent, { ctlog, ...options })];
    expect(await attempt(policy, signed(signer(), { log }))).toMatchObject([{ format, signer: EMAIL, issuer: ISSUER }]);
    const uri = 'https://ci.test/team/app/release.yml@refs/heads/main';
    const workflow = POLICIES[kind]({ oidcIssuer: ISSUER, subjectURI: uri });
    expect(await attempt(workflow, signed(signer({ uri }), { log }))).toMatchObject([{ signer: uri }]);
    await refuses('its certificate is for', workflow, signed(signer({ uri: `${uri}2` }), { log }));

    for (const email of [`x${EMAIL}`, `${EMAIL}.evil`, EMAIL.replace('.', 'x')])
      await refuses(`not "${EMAIL}"`, policy, signed(signer({ email }), { log }));
    await refuses('its certificate is for', policy, signed(signer({ uri: EMAIL }), { log }));
    for (const issuers of [{ issuer: `${ISSUER}.evil` }, { oldIssuer: 'https://other.test' }, { issuer: '' }])
      await refuses('has the issuer', policy, signed(signer(issuers), { log }));
    await refuses('not for signing code', policy, signed(signer({ use: USES.server }), { log }));
    const untrusted = /does not come from an authority|Failed to verify certificate chain/;
    await refuses(untrusted, policy, signed(signer({}, newAuthority(newAuthority())), { log }));
    await refuses(untrusted, policy, signed(signer({}, signer()), { log }));
    await refuses(untrusted, policy, signed(newSigner(undefined), { log }));
    for (const time of [THEN + 301, THEN - 301])
      await refuses(/was not valid at|not valid or expired/, policy, signed(signer(), { log, time }));
    await refuses('no entry in a transparency log', policy, signed(signer()));
    await refuses('no entry in a transparency log', policy, signed(signer(), { log: newLog() }));
    await refuses('it has no certificate', policy, signed(newKey(), { log }));
    await refuses(
      'not made by the key of its certificate',
      policy,
      signed({ ...signer(), sign: newKey().sign }, { log }),
    );
  });

  test('needs a log entry that is its own, and that the log has signed', async () => {
    const { attempt, refuses, [format]: signed } = await bench();
    const [key, method] = [newKey(), format === 'bundle' ? 'proof' : 'promise'];
    const policy = { keyData: key.keyData, rekorPublicKeyData: log.keyData };
    const lying = (change) => ({ log: { [method]: (...facts) => log[method](...change(facts)) } });
    await attempt(policy, signed(key, { log }));
    await attempt({ keyData: key.keyData }, signed(key, { log: newLog() }));
    await refuses('no entry in a transparency log', policy, signed(key));
    await refuses(
      'for another signer',
      policy,
      signed(
        key,
        lying((facts) => facts.with(0, newKey())),
      ),
    );
    await refuses(
      /(digest|hash) mismatch/,
      policy,
      signed(
        key,
        lying((facts) => facts.with(1, Buffer.from('other'))),
      ),
    );
    await refuses(
      'signature mismatch',
      policy,
      signed(
        key,
        lying((facts) => facts.with(2, key.sign(Buffer.from('other')))),
      ),
    );
    const backdated = (...facts) => JSON.parse(JSON.stringify(log[method](...facts.with(3, NOW))).replace(NOW, THEN));
    await refuses(
      'promise could not be verified',
      POLICIES["podman's keys"](),
      signed(newSigner(middle), { log: { [method]: backdated } }),
    );
  });

  test('comes from an authority of your own', async () => {
    const { attempt, refuses, [format]: signed } = await bench();
    const policyFor = (parent, subject = { subjectEmail: EMAIL, subjectHostname: 'ci.example.test' }) => ({
      pki: {
        caRootsData: root.caData,
        caIntermediatesData: base64(
          [parent.certificate, ...parent.chain].map((der) => pem('CERTIFICATE', der)).join(''),
        ),
        ...subject,
      },
    });
    const signer = (parent, options) => newSigner(parent, { host: 'ci.example.test', to: NOW + 600, ...options });
    const refusesBy = (why, parent, options) => refuses(why, policyFor(parent), signed(signer(parent, options)));
    expect(await attempt(policyFor(middle), signed(signer(middle)))).toMatchObject([{ signer: EMAIL }]);
    await attempt(
      policyFor(middle, { subjectHostname: 'ci.example.test' }),
      signed(signer(middle, { email: 'bo@example.test' })),
    );
    await refusesBy('its certificate was not valid', middle, { to: NOW - 60 });
    await refusesBy('not for the host', middle, { host: 'ci.example.test.evil' });
    await refusesBy(`not "${EMAIL}"`, middle, { email: 'bo@example.test' });
    await refusesBy('extension 1.2.3.4, which is not supported', middle, { more: [extension('1.2.3.4', 'x', true)] });
    await refusesBy('extension 1.2.3.4', middle, {
      more: [extension('1.2.3.4', 'x'), extension('1.2.3.4', 'x', true)],
    });
    await refusesBy('a certificate of over 32768 bytes', middle, { more: [extension('1.2.3.4', 'x'.repeat(2 ** 15))] });
    await refusesBy('extension 2.5.29.30', newAuthority(root, { more: [PERMITTED_NAMES] }));
    await refusesBy('was not valid', newAuthority(root, { to: NOW - 60 }));
    await refusesBy('allows no chain as long', newAuthority(newAuthority(root, { pathLength: 0 })));
    await refusesBy('does not come from an authority', newAuthority(newAuthority()));
    await refusesBy('does not come from an authority', signer(middle));
    await attempt(policyFor(middle), signed(signer(middle, { digest: 'sha384' })));
    await refusesBy('its certificate is signed with SHA-1', middle, { digest: 'sha1' });
    await refusesBy('is signed with SHA-1', newAuthority(root, { digest: 'sha1' }));
    // A root is trusted for being in the policy, whatever it has signed itself with.
    const old = newAuthority(undefined, { digest: 'sha1' });
    await attempt({ pki: { caRootsData: old.caData, subjectEmail: EMAIL } }, signed(signer(old)));
  });
});

describe('a keyless bundle', () => {
  needs('openssl');
  const [authority, ctlog, fulcio] = [
    newAuthority(newAuthority()),
    newKey(),
    { oidcIssuer: ISSUER, subjectEmail: EMAIL },
  ];
  const entryOf = (document) => document.verificationMaterial.tlogEntries[0];

  test('needs the proofs of both logs, and a time that is signed', async () => {
    const [{ refuses, bundle }, log] = [await bench(), newLog()];
    const policy = { fulcio, trustedRootPath: tempFile(trustedRoot({ authority, logs: [log], ctlog })) };
    const edited = (edit) => bundle(newSigner(authority, { ctlog }), { log }, (document) => edit(entryOf(document)));
    await refuses('expected 1 SCTs', policy, bundle(newSigner(authority), { log }));
    await refuses('SCT verification failed', policy, bundle(newSigner(authority, { ctlog: newKey() }), { log }));
    await refuses(
      'root hash',
      policy,
      edited(({ inclusionProof }) => inclusionProof.hashes.fill(base64(Buffer.alloc(32)))),
    );
    const checkpoint = (from, to) =>
      edited(({ inclusionProof: { checkpoint: note } }) =>
        Object.assign(note, { envelope: note.envelope.replace(from, to) }),
      );
    await refuses('invalid checkpoint signature', policy, checkpoint('\n2\n', '\n3\n'));
    await refuses(
      'checkpoint of its log entry is malformed',
      policy,
      checkpoint('\u2014 log.test', `\u2014 ${'(.*)*'.repeat(20)}!`),
    );
    const podmans = { fulcio: { ...fulcio, caData: authority.caData }, rekorPublicKeyData: log.keyData };
    for (const each of [policy, podmans])
      await refuses(
        'expected 1 timestamps',
        each,
        edited((entry) => Reflect.deleteProperty(entry, 'inclusionPromise')),
      );
  });

  test("of Rekor's second version takes its time from a timestamp authority", async () => {
    const [{ attempt, refuses, bundle }, log, folder] = [await bench(), newLog({ version: 2 }), tempDir()];
    const timestamper = () => newSigner(newAuthority(), { use: USES.time, to: NOW + 600 });
    const stamp = (by) => (document) => {
      const files = {
        data: Buffer.from(document.dsseEnvelope.signatures[0].sig, 'base64'),
        key: by.privateKey.export({ type: 'pkcs8', format: 'pem' }),
        certificate: pem('CERTIFICATE', by.certificate),
        conf: '[tsa]\ndefault_tsa=own\n[own]\nserial=serial\nsigner_digest=sha256\ndefault_policy=1.2.3\ndigests=sha256\n',
      };
      for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
      const reply = 'ts -reply -config conf -queryfile query -inkey key -signer certificate -out reply';
      const script = `openssl ts -query -data data -sha256 -out query && openssl ${reply} && base64 -w0 reply`;
      const signedTimestamp = run('sh', ['-c', script], { cwd: folder });
      document.verificationMaterial.timestampVerificationData = { rfc3161Timestamps: [{ signedTimestamp }] };
    };
    const [trusted, fresh] = [timestamper(), newSigner(authority, { ctlog, to: NOW + 600 })];
    const policy = {
      fulcio,
      trustedRootPath: tempFile(trustedRoot({ authority, logs: [log], ctlog, timestamper: trusted })),
    };
    expect(await attempt(policy, bundle(fresh, { log }, stamp(trusted)))).toMatchObject([{ signer: EMAIL }]);
    await refuses('expected 1 timestamps', policy, bundle(fresh, { log }));
    await refuses('timestamp could not be verified', policy, bundle(fresh, { log }, stamp(timestamper())));
    await refuses('not valid or expired', policy, bundle(newSigner(authority, { ctlog }), { log }, stamp(trusted)));
  });
});

test('a key that cannot be used refuses the image, though another would accept it', async () => {
  const [{ refuses, cosign }, key] = [await bench(), newKey()];
  const [good, fulcio] = [tempFile(key.pem), { oidcIssuer: ISSUER, subjectEmail: EMAIL }];
  const secret = key.privateKey.export({ type: 'pkcs8', format: 'pem' });
  for (const [why, requirement] of [
    ['no such file', { keyPaths: [good, `${good}.absent`] }],
    ['not in PEM format', { keyPaths: [good, tempFile('')] }],
    ['not an ECDSA, RSA or Ed25519 public key', { keyPaths: [good, tempFile(secret)] }],
    ['not an ECDSA, RSA or Ed25519 public key', { keyDatas: [key.keyData, newKey('x25519', {}).keyData] }],
    ['not in PEM format', { keyPath: good, rekorPublicKeyPath: tempFile('') }],
    ['not a trusted root', { keyPath: good, trustedRootPath: tempFile('{}') }],
    ['something other than a certificate', { fulcio: { ...fulcio, caPath: good }, rekorPublicKeyPath: good }],
  ])
    await refuses(new RegExp(`its keys cannot be used: .*${why}`), requirement, cosign(key));
  await refuses('over the limit', { keyPath: '/dev/zero' }, cosign(key));
});

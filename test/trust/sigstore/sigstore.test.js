// Bundles, certificates and logs, against an authority and a log that the tests make.
import { describe, expect, test } from 'vitest';
import {
  der,
  EMAIL,
  extension,
  ISSUER,
  NOW,
  newAuthority,
  newLog,
  newSigner,
  oid,
  THEN,
  timestampOf,
  trustedRoot,
  USES,
} from '../../support/signing/authority.js';
import { signedPulls } from '../../support/signing/signed-pulls.js';
import {
  attachReferrer,
  BUNDLE,
  base64,
  bundleOf,
  byKey,
  newKey,
  pem,
  serveReferrers,
} from '../../support/signing/sigstore.js';
import { needs, tempFile } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { sha256 } from '../../support/tar.js';

const timestamper = (options) => newSigner(newAuthority(), { use: USES.time, to: NOW + 600, ...options });
/** Returns an edit that has each of these authorities put a timestamp on a bundle. */
const stamp = (authorities, digest) => (document) => {
  const { sig } = document.dsseEnvelope.signatures[0];
  const rfc3161Timestamps = [authorities].flat().map((by) => ({ signedTimestamp: timestampOf(sig, by, digest) }));
  document.verificationMaterial.timestampVerificationData = { rfc3161Timestamps };
};
const entryOf = (document) => document.verificationMaterial.tlogEntries[0];
const dateOf = (seconds) => new Date(1000 * seconds).toISOString();

describe('a bundle with a key', () => {
  const key = newKey();
  const own = { keyData: key.keyData };

  test('is found by the fallback tag, and by the pages of the referrers API, among other referrers', async () => {
    const { registry, attempt } = await signedPulls();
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

  test('may be by any of several keys, of any kind that cosign makes', { tags: ['slow'] }, async () => {
    const { attempt, bundle, cosign } = await signedPulls();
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
    const { refuses, bundle } = await signedPulls();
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

  test('meets only the identities that ask for no tag, and is held to a name if it has one', {
    tags: ['slow'],
  }, async () => {
    const { registry, refuses, bundle } = await signedPulls();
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

  testEach(Object.keys(POLICIES), (kind) => tagIf(format !== 'bundle' || !kind.startsWith('podman'), 'slow'))(
    'is keyless under %s',
    async (kind) => {
      const { attempt, refuses, [format]: signed } = await signedPulls();
      const [policy, signer] = [
        POLICIES[kind](),
        (options, parent = middle) => newSigner(parent, { ctlog, ...options }),
      ];
      expect(await attempt(policy, signed(signer(), { log }))).toMatchObject([
        { format, signer: EMAIL, issuer: ISSUER },
      ]);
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
      const untrusted = /does not come from an authority/;
      await refuses(untrusted, policy, signed(signer({}, newAuthority(newAuthority())), { log }));
      await refuses(untrusted, policy, signed(signer({}, signer()), { log }));
      await refuses(untrusted, policy, signed(newSigner(undefined), { log }));
      for (const time of [THEN + 301, THEN - 301])
        await refuses('was not valid at', policy, signed(signer(), { log, time }));
      await refuses('no entry in a transparency log', policy, signed(signer()));
      await refuses('no entry in a transparency log', policy, signed(signer(), { log: newLog() }));
      await refuses('it has no certificate', policy, signed(newKey(), { log }));
      await refuses(
        'not made by the key of its certificate',
        policy,
        signed({ ...signer(), sign: newKey().sign }, { log }),
      );
    },
  );

  test('needs a log entry that is its own, and that the log has signed', { tags: ['slow'] }, async () => {
    const { attempt, refuses, [format]: signed } = await signedPulls();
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

  test('comes from an authority of your own', { tags: ['slow'] }, async () => {
    const { attempt, refuses, [format]: signed } = await signedPulls();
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

describe('a keyless bundle', { tags: ['slow'] }, () => {
  needs('openssl');
  const [authority, ctlog, fulcio] = [
    newAuthority(newAuthority()),
    newKey(),
    { oidcIssuer: ISSUER, subjectEmail: EMAIL },
  ];

  test('needs the proofs of both logs, and a time that is signed', async () => {
    const [{ refuses, bundle }, log] = [await signedPulls(), newLog()];
    const policy = { fulcio, trustedRootPath: tempFile(trustedRoot({ authority, logs: [log], ctlog })) };
    const edited = (edit) => bundle(newSigner(authority, { ctlog }), { log }, (document) => edit(entryOf(document)));
    await refuses('has no SCT', policy, bundle(newSigner(authority), { log }));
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
    await refuses('checkpoint of its log entry is malformed', policy, checkpoint('\n2\n', '\nx\n'));
    const podmans = { fulcio: { ...fulcio, caData: authority.caData }, rekorPublicKeyData: log.keyData };
    for (const each of [policy, podmans])
      await refuses(
        'no signed time',
        each,
        edited((entry) => Reflect.deleteProperty(entry, 'inclusionPromise')),
      );
  });

  test("of Rekor's second version takes its time from a timestamp authority", async () => {
    const [{ attempt, refuses, bundle }, log] = [await signedPulls(), newLog({ version: 2 })];
    const [trusted, fresh] = [timestamper(), newSigner(authority, { ctlog, to: NOW + 600 })];
    const policy = {
      fulcio,
      trustedRootPath: tempFile(trustedRoot({ authority, logs: [log], ctlog, timestamper: trusted })),
    };
    expect(await attempt(policy, bundle(fresh, { log }, stamp(trusted)))).toMatchObject([{ signer: EMAIL }]);
    await refuses('no signed time', policy, bundle(fresh, { log }));
    await refuses('timestamp could not be verified', policy, bundle(fresh, { log }, stamp(timestamper())));
    await refuses('was not valid at', policy, bundle(newSigner(authority, { ctlog }), { log }, stamp(trusted)));
    await attempt(policy, bundle(fresh, { log }, stamp([timestamper(), trusted, trusted])));
  });

  test('may have a timestamp by RSA or with SHA-512, from an authority that the root knows only by its issuer', async () => {
    const [{ attempt, refuses, bundle, cosign }, issuer] = [await signedPulls(), newAuthority()];
    const rsa = newSigner(issuer, { use: USES.time, to: NOW + 600, key: newKey('rsa', { modulusLength: 2048 }) });
    const fresh = newSigner(authority, { to: NOW + 600 });
    // This root has no log, so the timestamp is all that dates the signature.
    const trusting = (by) => ({ fulcio, trustedRootPath: tempFile(trustedRoot({ authority, timestamper: by })) });
    for (const by of [rsa, issuer]) await attempt(trusting(by), bundle(fresh, {}, stamp(rsa, 'sha512')));
    await refuses('does not come from an authority', trusting(newAuthority()), bundle(fresh, {}, stamp(rsa)));
    await refuses('no signed time', trusting(rsa), bundle(fresh));
    const key = newKey();
    await refuses(
      'no signed time',
      { keyData: key.keyData, trustedRootPath: trusting(rsa).trustedRootPath },
      bundle(key),
    );
    const annotate = (signature) => (annotations) => {
      const SignedRFC3161Timestamp = timestampOf(signature ?? annotations['dev.cosignproject.cosign/signature'], rsa);
      annotations['dev.sigstore.cosign/rfc3161timestamp'] = JSON.stringify({ SignedRFC3161Timestamp });
    };
    await attempt(trusting(rsa), cosign(fresh, {}, annotate()));
    await refuses('it is for another signature', trusting(rsa), cosign(fresh, {}, annotate('AAAA')));
  });

  test('needs each key of the trusted root to have been valid when it was used', async () => {
    const { attempt, refuses, bundle } = await signedPulls();
    const [log, by] = [newLog({ version: 2 }), timestamper()];
    const signed = bundle(newSigner(authority, { ctlog, to: NOW + 600 }), { log }, stamp(by));
    const policyWith = (name, validFor) => {
      const keys = { authority, ctlog, log, timestamper: by };
      keys[name] = { ...keys[name], validFor };
      return { fulcio, trustedRootPath: tempFile(trustedRoot({ ...keys, logs: [keys.log] })) };
    };
    for (const [name, why] of Object.entries({
      authority: 'no authority that was valid',
      ctlog: 'SCT verification failed',
      log: 'the key of its transparency log was not valid',
      timestamper: 'timestamp could not be verified',
    })) {
      await attempt(policyWith(name, { start: dateOf(THEN - 300), end: dateOf(NOW + 600) }), signed);
      await refuses(why, policyWith(name, { start: dateOf(NOW + 600) }), signed);
      await refuses(why, policyWith(name, { start: dateOf(0), end: dateOf(THEN - 301) }), signed);
    }
    await refuses('lacks the start of its validity period', policyWith('log', {}), signed);
  });

  test("may name its signer by Fulcio's username", async () => {
    const [{ attempt, refuses, bundle }, log] = [await signedPulls(), newLog()];
    const trustedRootPath = tempFile(trustedRoot({ authority, logs: [log] }));
    const policy = { fulcio: { oidcIssuer: ISSUER, subjectURI: 'ann!example.test' }, trustedRootPath };
    const named = (type) =>
      newSigner(authority, { names: [der(0xa0, oid(type), der(0xa0, der(0x0c, 'ann!example.test')))] });
    await attempt(policy, bundle(named('1.3.6.1.4.1.57264.1.7'), { log }));
    await refuses('its certificate is for', policy, bundle(named('1.2.3.4'), { log }));
  });
});

describe("a bundle's log entry", { tags: ['slow'] }, () => {
  const key = newKey();
  const trusting = (...logs) => ({ keyData: key.keyData, trustedRootPath: tempFile(trustedRoot({ logs })) });

  test.each([
    [1, 'dsse 0.0.1'],
    [1, 'intoto 0.0.2'],
    [2, 'hashedrekord 0.0.2'],
    [2, 'dsse 0.0.2'],
  ])('from Rekor %i may have the type %s, and must match the signature', async (version, type) => {
    const [{ attempt, refuses, bundle }, log] = [await signedPulls(), newLog({ version, type })];
    await attempt(trusting(log), bundle(key, { log }));
    await attempt({ keyData: key.keyData, rekorPublicKeyDatas: [newKey().keyData, log.keyData] }, bundle(key, { log }));
    const changed = [newKey(), Buffer.from('other'), key.sign(Buffer.from('other'))];
    for (const [at, why] of ['another signer', 'digest mismatch', 'signature mismatch'].entries())
      await refuses(
        why,
        trusting(log),
        bundle(key, { log: { proof: (...facts) => log.proof(...facts.with(at, changed[at])) } }),
      );
  });

  test('may be anywhere in a tree, and may use any key and hash that Rekor 2 does', async () => {
    const { attempt, refuses, bundle } = await signedPulls();
    for (const [index, size] of [
      [0, 1],
      [4, 5],
      [5, 7],
      [6, 7],
      [3, 8],
    ]) {
      const log = newLog({ version: 2, index, size });
      await attempt(trusting(log), bundle(key, { log }));
      const moved = (document) => Object.assign(entryOf(document), { logIndex: `${index + 1}` });
      await refuses('root hash', trusting(log), bundle(key, { log }, moved));
    }
    const signer = newKey('ec', { namedCurve: 'P-384' });
    for (const logKey of [newKey(), newKey('rsa', { modulusLength: 2048 })]) {
      const log = newLog({ version: 2, key: logKey });
      await attempt({ ...trusting(log), keyData: signer.keyData }, bundle(signer, { log, algorithm: 'sha384' }));
    }
  });

  test("needs a checkpoint under the log's own name, whichever witnesses have signed it too", async () => {
    const [{ attempt, refuses, bundle }, log] = [await signedPulls(), newLog({ version: 2 })];
    const witnessed = (document) => {
      const { checkpoint } = entryOf(document).inclusionProof;
      checkpoint.envelope = checkpoint.envelope.replace('\n\n', `\n\n\u2014 ${'(.*)*'.repeat(20)}! AAAAAAAA\n`);
    };
    await attempt(trusting(log), bundle(key, { log }, witnessed));
    for (const name of ['log', 'l.g.test']) {
      const other = newLog({ version: 2, name });
      await refuses(`a checkpoint of "${name}"`, trusting(other), bundle(key, { log: other }));
    }
  });

  test("needs its log's key to be valid at the time that the log signed, or else now", async () => {
    const { attempt, refuses, bundle } = await signedPulls();
    const [first, second] = [newLog(), newLog({ version: 2 })];
    const during = (log, start, end) => trusting({ ...log, validFor: { start: dateOf(start), end: dateOf(end) } });
    await attempt(during(first, THEN, THEN), bundle(key, { log: first }));
    for (const log of [first, second]) {
      await refuses('log was not valid', during(log, NOW + 600, NOW + 900), bundle(key, { log }));
      await refuses('log was not valid', during(log, 0, THEN - 1), bundle(key, { log }));
    }
  });

  test('may be one of 32, among entries from unknown logs and promises that do not hold', async () => {
    const [{ attempt, refuses, bundle }, log] = [await signedPulls(), newLog()];
    const among = (count) => (document) => {
      const unknown = { ...entryOf(document), logId: { keyId: 'AAAA' }, inclusionProof: undefined };
      const backdated = { ...entryOf(document), integratedTime: `${THEN - 1}` };
      document.verificationMaterial.tlogEntries.unshift(backdated, ...Array(count - 2).fill(unknown));
    };
    await attempt(trusting(log), bundle(key, { log }, among(32)));
    await refuses('over 32', trusting(log), bundle(key, { log }, among(33)));
  });
});

test('a key that cannot be used refuses the image, though another would accept it', { tags: ['slow'] }, async () => {
  const [{ refuses, cosign }, key] = [await signedPulls(), newKey()];
  const [good, fulcio] = [tempFile(key.pem), { oidcIssuer: ISSUER, subjectEmail: EMAIL }];
  const secret = key.privateKey.export({ type: 'pkcs8', format: 'pem' });
  for (const [why, requirement] of [
    ['no such file', { keyPaths: [good, `${good}.absent`] }],
    ['not in PEM format', { keyPaths: [good, tempFile('')] }],
    ['not an ECDSA, RSA or Ed25519 public key', { keyPaths: [good, tempFile(secret)] }],
    ['not an ECDSA, RSA or Ed25519 public key', { keyDatas: [key.keyData, newKey('x25519', {}).keyData] }],
    ['a NIST curve', { keyData: newKey('ec', { namedCurve: 'secp256k1' }).keyData }],
    ['at least 1024 bits', { keyData: newKey('rsa', { modulusLength: 512 }).keyData }],
    ['not in PEM format', { keyPath: good, rekorPublicKeyPath: tempFile('') }],
    ['not a trusted root', { keyPath: good, trustedRootPath: tempFile('{}') }],
    ['something other than a certificate', { fulcio: { ...fulcio, caPath: good }, rekorPublicKeyPath: good }],
  ])
    await refuses(new RegExp(`its keys cannot be used: .*${why}`), requirement, cosign(key));
  await refuses('over the limit', { keyPath: '/dev/zero' }, cosign(key));
});

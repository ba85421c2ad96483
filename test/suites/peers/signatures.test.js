// Signatures that pass between us, cosign 2.5 and skopeo 1.18, and policies that skopeo and we must read alike.

import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  copyImage,
  load,
  pull,
  push,
  pushIndex,
  readRegistriesConfig,
  readSignatureStorage,
  verifyImage,
} from 'overmount';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { launch } from '../../support/cli.js';
import { startRegistry } from '../../support/docker-registry.js';
import { answer, fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { archive, configOf, dockerFiles, HOST, json, openRepo } from '../../support/images.js';
import { testPeers } from '../../support/peers/fixture.js';
import { importRelease } from '../../support/peers/release.js';
import { cosignOf, skopeoOf } from '../../support/peers/tools.js';
import { EMAIL, ISSUER, NOW, newAuthority, newLog, newSigner, THEN, USES } from '../../support/signing/authority.js';
import { certificateChains } from '../../support/signing/certificates.js';
import { newGpgHome, newLookaside } from '../../support/signing/gpg.js';
import { BAD_POLICIES, SCOPES } from '../../support/signing/policies.js';
import { signedImages } from '../../support/signing/signed-images.js';
import {
  ACCEPT,
  attachLayers,
  byKey,
  claim,
  cosignLayer,
  newKey,
  REJECT,
  requiring,
} from '../../support/signing/sigstore.js';
import { fails, needs, tempDir, tempFile } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

needs('mount', 'gpg', 'docker-registry');
afterEach(() => vi.unstubAllEnvs());

function registriesD(lookaside) {
  const directory = tempDir();
  writeFileSync(
    join(directory, 'default.yaml'),
    `default-docker:\n  lookaside: file://${lookaside}\n  use-sigstore-attachments: true\n`,
  );
  return directory;
}

/** Both tools, with the same files. Each gives whether it has accepted the image. */
async function verifiers(lookaside, conf, ...fakes) {
  for (const fake of fakes) {
    fake.on(/^GET \/v2\/$/, (_, response) => answer(response, 200));
    fake.on(
      '/manifests/',
      (_, response, next) => response.setHeader('content-type', 'application/vnd.oci.image.manifest.v1+json') && next(),
    );
  }
  const [skopeo, repo, scratch] = [skopeoOf(await testPeers()), await openRepo({ driver: 'virtual' }), tempDir()];
  const [directory, confFile, path] = [registriesD(lookaside), tempFile(conf), join(scratch, 'policy.json')];
  const options = {
    ...LOCAL,
    policy: path,
    signatureStorage: await readSignatureStorage({ directory }),
    registriesConfig: await readRegistriesConfig({ file: confFile }),
  };
  return async (reference, policy) => {
    writeFileSync(path, typeof policy === 'string' ? policy : json(policy));
    const flags = ['--policy', path, '--registries.d', directory, '--registries-conf', confFile];
    const copy = ['copy', '--src-tls-verify=false', `docker://${reference}`, `dir:${scratch}/copy`];
    const { status, stderr } = await launch(skopeo.argv(...flags, ...copy)).ended;
    if (status !== 0) expect(stderr).toMatch(/Source image rejected|invalid policy/);
    const refused = ({ code, message }) => (['POLICY_REFUSED', 'INVALID_CONFIG'].includes(code) ? false : message);
    return { skopeo: status === 0, ours: await pull(repo, reference, options).then(() => true, refused) };
  };
}

test.each(['sigstoreSigned', 'signedBy'])(
  'skopeo and we give the same verdicts under %s',
  { timeout: 300_000 },
  async (type) => {
    const { registry, mirror, lookaside, rows } = await signedImages(type);
    const conf = `[[registry]]\nlocation = "${registry.host}"\n[[registry.mirror]]\nlocation = "${mirror.host}"\ninsecure = true\n`;
    const verify = await verifiers(lookaside.path, conf, registry, mirror);
    for (const { label, reference, policy, isAccepted } of rows)
      expect
        .soft({ label, ...(await verify(reference, policy)) })
        .toEqual({ label, skopeo: isAccepted, ours: isAccepted });
  },
);

test('skopeo and we choose the same scope, and refuse the same files', { timeout: 120_000 }, async () => {
  const registry = await fakeRegistry();
  const { digest } = registry.image('1', [tar(file('a'))]);
  const moved = ['a.b.test', 'a.b.test:5000', 'docker.io'].map(
    (prefix) => `[[registry]]\nprefix = "${prefix}"\nlocation = "${registry.host}"\n`,
  );
  const verify = await verifiers(tempDir(), moved.join(''), registry);
  for (const [name, scope, fits] of SCOPES(digest)) {
    const results = await verify(name, { default: REJECT, transports: { docker: { [scope]: ACCEPT } } });
    expect.soft({ name, scope, ...results }).toEqual({ name, scope, skopeo: fits, ours: fits });
  }
  for (const [text] of BAD_POLICIES)
    expect.soft({ text, ...(await verify('a.b.test/app:1', text)) }).toEqual({ text, skopeo: false, ours: false });
});

test('skopeo and we give the same verdicts on keyless signatures', { timeout: 120_000 }, async () => {
  const [registry, root, log] = [await fakeRegistry(), newAuthority(), newLog()];
  const [middle, short] = [newAuthority(root), newAuthority(root, { pathLength: 0 })];
  const verify = await verifiers(tempDir(), '', registry);
  const fulcio = { caData: root.caData, oidcIssuer: ISSUER, subjectEmail: EMAIL };
  const policy = requiring({ type: 'sigstoreSigned', fulcio, rekorPublicKeyData: log.keyData });
  for (const [tag, [signer, options, isAccepted = false]] of Object.entries({
    good: [newSigner(middle), { log }, true],
    unlogged: [newSigner(middle), {}],
    'other-log': [newSigner(middle), { log: newLog() }],
    late: [newSigner(middle), { log, time: THEN + 600 }],
    'other-authority': [newSigner(newAuthority(newAuthority())), { log }],
    'other-subject': [newSigner(middle, { email: `x${EMAIL}` }), { log }],
    'other-issuer': [newSigner(middle, { issuer: `${ISSUER}.evil` }), { log }],
    'for-servers': [newSigner(middle, { use: USES.server }), { log }],
    'by-a-signer': [newSigner(newSigner(middle, { to: NOW })), { log }],
    'too-long': [newSigner(newAuthority(short)), { log }],
  })) {
    const { digest } = registry.image(tag, [tar(file(tag))]);
    attachLayers(registry, digest, [cosignLayer(signer, claim(digest, `${registry.app}:${tag}`), options)]);
    expect
      .soft({ tag, ...(await verify(`${registry.app}:${tag}`, policy)) })
      .toEqual({ tag, skopeo: isAccepted, ours: isAccepted });
  }
});

test('skopeo and we accept the same certificate chains', { timeout: 120_000 }, async () => {
  const [registry, log] = [await fakeRegistry(), newLog()];
  const verify = await verifiers(tempDir(), '', registry);
  const [name, { digest }] = [`${registry.app}:1`, registry.image('1', [tar(file('a'))])];
  for (const [label, { caData }, signer, why] of certificateChains()) {
    attachLayers(registry, digest, [cosignLayer(signer, claim(digest, name), { log })]);
    const fulcio = { caData, oidcIssuer: ISSUER, subjectEmail: EMAIL };
    const policy = requiring({ type: 'sigstoreSigned', fulcio, rekorPublicKeyData: log.keyData });
    expect.soft({ label, ...(await verify(name, policy)) }).toEqual({ label, skopeo: !why, ours: !why });
  }
});

async function setUp() {
  const [registry, repo, peers, lookaside] = [
    await startRegistry(tempDir()),
    await openRepo(),
    await testPeers(),
    newLookaside(),
  ];
  onTestFinished(registry.stop);
  const layers = [tar(file('a'))];
  const imageFor = async (platform) =>
    (await load(repo, await archive(dockerFiles({ layers, config: configOf(layers, platform) }))))[0];
  const images = [await imageFor(HOST), await imageFor({ os: 'linux', architecture: 's390x' })];
  const [directory, skopeo] = [registriesD(lookaside.path), skopeoOf(peers)];
  /** skopeo's copy, under a policy of these requirements. */
  const copy = (requirements, ...words) =>
    skopeo(
      '--policy',
      tempFile(json(requiring(...requirements))),
      '--registries.d',
      directory,
      'copy',
      '--src-tls-verify=false',
      '--dest-tls-verify=false',
      ...words,
    );
  const options = { ...LOCAL, signatureStorage: await readSignatureStorage({ directory }) };
  return { app: `${registry.host}/app`, repo, images, peers, lookaside, directory, skopeo, copy, options };
}

const signedBy = ({ publicKey }, type) => ({
  type: 'sigstoreSigned',
  keyPath: publicKey,
  ...(type && { signedIdentity: { type } }),
});

test('we accept what cosign signs, and cosign and skopeo accept what we sign with its key, and what we copy', async () => {
  const { app, repo, images, peers, copy, options } = await setUp();
  const cosign = cosignOf(peers);
  const [theirs, ours] = [cosign.newKey(), cosign.newKey()];
  const { digest } = await pushIndex(repo, images, `${app}:1`, options);
  cosign.sign(theirs, `${app}:1`);
  const policy = requiring(signedBy(theirs, 'matchRepository'));
  const pulled = await pull(await openRepo(), `${app}:1`, { ...options, policy });
  expect(await pulled.signatures()).toMatchObject([{ format: 'cosign', digest, identity: app }]);
  await fails(
    pull(repo, `${app}:1`, { ...options, policy: requiring(signedBy(ours, 'matchRepository')) }),
    'POLICY_REFUSED',
  );

  // Ours is added to cosign's, and then cosign adds to the manifest that we wrote.
  await pushIndex(repo, images, `${app}:1`, { ...options, signBySigstorePrivateKey: ours.privateKey });
  const third = cosign.newKey();
  cosign.sign(third, `${app}:1`);
  cosign(
    'attest',
    '--key',
    theirs.privateKey,
    '--tlog-upload=false',
    '--allow-http-registry',
    '--predicate',
    tempFile('{}'),
    `${app}:1`,
  );
  copy([signedBy(ours)], '--all', `docker://${app}:1`, `dir:${tempDir()}`);

  const layout = `oci:${tempDir()}`;
  await copyImage(`docker://${app}:1`, layout, { ...options, all: true, removeSignatures: false });
  await copyImage(layout, `docker://${app}-copy:1`, { ...options, all: true });
  for (const key of [theirs, ours, third])
    for (const name of [`${app}:1`, `${app}-copy:1`])
      expect(cosign.verify(key, name).map(({ critical }) => critical.image['docker-manifest-digest'])).toEqual([
        digest,
      ]);
  expect(
    cosign(
      'verify-attestation',
      '--key',
      theirs.publicKey,
      '--insecure-ignore-tlog',
      '--allow-http-registry',
      `${app}-copy:1`,
    ),
  ).toContain('payloadType');
});

test("we accept what skopeo signs with a sigstore key, and skopeo accepts what we sign with that key's passphrase", async () => {
  const { app, repo, images, skopeo, copy, options } = await setUp();
  const [prefix, passphrase] = [join(tempDir(), 'key'), tempFile('pä ss\n')];
  skopeo('generate-sigstore-key', '--output-prefix', prefix, '--passphrase-file', passphrase);
  const requirement = signedBy({ publicKey: `${prefix}.pub` });
  await push(repo, images[0], `${app}:plain`, options);
  expect(() => copy([requirement], `docker://${app}:plain`, `dir:${tempDir()}`)).toThrow(/rejected/);
  copy(
    ACCEPT,
    '--sign-by-sigstore-private-key',
    `${prefix}.private`,
    '--sign-passphrase-file',
    passphrase,
    `docker://${app}:plain`,
    `docker://${app}:theirs`,
  );
  await pull(await openRepo(), `${app}:theirs`, { ...options, policy: requiring(requirement) });

  const signing = { signBySigstorePrivateKey: `${prefix}.private`, signPassphrase: 'pä ss' };
  await copyImage(`docker://${app}:plain`, `docker://${app}-copy:ours`, {
    ...options,
    ...signing,
    removeSignatures: true,
  });
  await push(repo, images[0], `${app}:ours`, { ...options, ...signing });
  for (const name of [`${app}:ours`, `${app}-copy:ours`]) copy([requirement], `docker://${name}`, `dir:${tempDir()}`);
});

test('we accept what skopeo signs with GPG, and skopeo accepts what we sign', async () => {
  const { app, repo, images, peers, lookaside, directory, copy, options } = await setUp();
  const { home, newKey } = newGpgHome();
  const key = newKey('ann');
  await pushIndex(repo, images, `${app}:plain`, options);
  const words = [
    '--insecure-policy',
    '--registries.d',
    directory,
    'copy',
    '--all',
    '--src-tls-verify=false',
    '--dest-tls-verify=false',
  ];
  peers.run(['skopeo', ...words, '--sign-by', key.fingerprint, `docker://${app}:plain`, `docker://${app}:theirs`], {
    env: { GNUPGHOME: home },
  });
  const pulled = await pull(await openRepo(), `${app}:theirs`, { ...options, policy: requiring(key.requirement()) });
  expect(await pulled.signatures()).toMatchObject([
    { format: 'gpg', signer: key.fingerprint, identity: `${app}:theirs` },
  ]);

  expect(() => copy([key.requirement()], `docker://${app}:plain`, `dir:${tempDir()}`)).toThrow(/rejected/);
  vi.stubEnv('GNUPGHOME', home);
  await pushIndex(repo, images, `${app}:ours`, { ...options, signBy: key.fingerprint });
  for (const tag of ['ours', 'theirs'])
    copy([key.requirement()], '--all', `docker://${app}:${tag}`, `dir:${tempDir()}`);
  expect(readdirSync(lookaside.path).map((name) => readdirSync(join(lookaside.path, name)))).toEqual(
    Array(3).fill(['signature-1', 'signature-2']),
  );
});

test('release 0.1 passes over the signatures in a repository, and leaves them there', async () => {
  const [registry, repo, key, old] = [await fakeRegistry(), await openRepo(), newKey(), await importRelease()];
  const [name, { digest }, policy] = [
    `${registry.app}:1`,
    registry.image('1', [tar(file('a'))]),
    requiring(byKey(key)),
  ];
  attachLayers(registry, digest, [cosignLayer(key, claim(digest, name))]);
  const { id } = await pull(repo, name, { ...LOCAL, policy });
  const theirs = await old.Repository.open(repo.path);
  await old.gc(theirs);
  expect(await old.check(theirs, { repair: true })).toEqual({ ok: true, problems: [], removed: [] });
  expect([(await old.pull(theirs, name, LOCAL)).id, await (await theirs.images.get(name)).data.list()]).toEqual([
    id,
    [],
  ]);
  expect((await verifyImage(repo, name, { policy })).signatures).toHaveLength(1);
  await (await theirs.images.get(name)).remove();
  expect(readdirSync(join(repo.path, 'images'))).toEqual([]);
});

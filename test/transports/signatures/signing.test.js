// Signing, carrying signatures along, and the command's flags.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { copyImage, inspectImage, load, pull, push, pushIndex, verifyImage } from 'overmount';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { command, launch, MAIN } from '../../support/cli.js';
import {
  answer,
  basic,
  collectWarnings,
  fakeRegistry,
  LOCAL,
  listen,
  publishIndex,
  refuse,
  requirePassword,
} from '../../support/fake-registry.js';
import { HOST, json, loadLayers, openRepo } from '../../support/images.js';
import { gpgClaim, newGpgHome, newLookaside } from '../../support/signing/gpg.js';
import {
  ACCEPT,
  attachLayers,
  attachReferrer,
  bundleOf,
  byKey,
  claim,
  cosignLayer,
  encrypted,
  newKey,
  REJECT,
  requiring,
  serveReferrers,
  tagOf,
} from '../../support/signing/sigstore.js';
import { fails, needs, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

afterEach(() => vi.unstubAllEnvs());

const key = newKey();
const PRIVATE = encrypted(key, 'pä ss');
const newRepo = () => openRepo({ driver: 'virtual' });
const signing = () => ({ ...LOCAL, signBySigstorePrivateKey: tempFile(PRIVATE), signPassphrase: 'pä ss' });
const layersAt = (registry, tag) => JSON.parse(registry.manifests.get(tag)).layers;

describe('signing with a sigstore key', () => {
  test('adds to the signatures that are there, and is kept with the image', async () => {
    const [registry, repo, other] = [await fakeRegistry(), await newRepo(), newKey()];
    const name = `${registry.app}:1`;
    const image = await loadLayers(repo, [tar(file('a'))], [name]);
    const { digest } = await push(repo, image, name, LOCAL);
    attachLayers(registry, digest, [cosignLayer(other, claim(digest, name))]);
    await push(repo, image, name, signing());
    await pull(await newRepo(), name, { ...LOCAL, policy: requiring(byKey(key), byKey(other)) });
    const signatures = [{ format: 'cosign', digest, signer: key.name, identity: name }];
    expect([await image.signatures(), await verifyImage(repo, name, { policy: requiring(byKey(key)) })]).toMatchObject([
      signatures,
      { signatures },
    ]);

    // Were this taken for "no signatures yet", they would be replaced.
    registry.on(/^GET .*\.sig/, (_, response) => refuse(response, 403, 'DENIED'));
    await fails(push(repo, image, name, signing()), 'REGISTRY_REFUSED', 'has been sent, but not signed');
    expect(layersAt(registry, tagOf(digest, '.sig'))).toHaveLength(2);
  });

  test("signs no stranger's manifest that has the image's config and other blobs", { tags: ['slow'] }, async () => {
    const [registry, repo, layers] = [await fakeRegistry(), await newRepo(), [tar(file('a'))]];
    const own = registry.image('own', layers).digest;
    const twin = registry.image('twin', layers, { blobs: [gzipSync(tar(file('other')))] }).digest;
    const image = await pull(repo, `${registry.app}:own`, LOCAL);
    expect((await pull(repo, `${registry.app}:twin`, LOCAL)).id).toBe(image.id);
    const digestOf = async (query, more) =>
      (await push(repo, query, `${registry.app}:release`, { ...signing(), ...more })).digest;
    expect([await digestOf(image), await digestOf(image.id, { preserveDigests: true })]).toEqual([own, own]);
    expect(registry.manifests.has(tagOf(twin, '.sig'))).toBe(false);
    // Whoever names the manifest means it.
    expect(await digestOf(`${registry.app}:twin`)).toBe(twin);
  });

  test('signs the manifest of blobs that were kept for layers that the repository had', {
    tags: ['slow'],
  }, async () => {
    const [registry, layers] = [await fakeRegistry(), [tar(file('a'))]];
    const [repo, { digest }] = [await openRepo({ driver: 'virtual', keepBlobs: true }), registry.image('1', layers)];
    await loadLayers(repo, layers);
    const image = await pull(repo, `${registry.app}:1`, LOCAL);
    expect((await push(repo, image, `${registry.app}:2`, { ...signing(), preserveDigests: true })).digest).toBe(digest);
  });

  test('signs an index and each manifest in it, under the name that is asked for', { tags: ['slow'] }, async () => {
    const [from, to, repo] = [await fakeRegistry(), await fakeRegistry(), await newRepo()];
    const { digest, images } = publishIndex(from, '1', [HOST.architecture, 's390x']);
    await copyImage(`docker://${from.app}:1`, `docker://${to.app}:1`, {
      ...signing(),
      all: true,
      signIdentity: 'public.test/app:2',
    });
    for (const each of [digest, ...Object.values(images)])
      expect(JSON.parse(to.blobs.get(layersAt(to, tagOf(each, '.sig'))[0].digest)).critical).toEqual(
        claim(each, 'public.test/app:2').critical,
      );

    const image = await pull(repo, `${from.app}:1`, LOCAL);
    const index = await pushIndex(repo, [image], `${to.app}:3`, signing());
    expect((await image.signatures()).map((each) => each.digest)).toEqual([images[HOST.architecture], index.digest]);
    await pull(await newRepo(), `${to.app}:3`, { ...LOCAL, policy: requiring(byKey(key)) });
  });

  test('fails before anything is sent', { tags: ['slow'] }, async () => {
    const [registry, repo] = [await fakeRegistry(), await newRepo()];
    const image = await loadLayers(repo, [tar(file('a'))]);
    const attempt = (more) => push(repo, image, registry.app, { ...signing(), ...more });
    const withKey = (text) => attempt({ signBySigstorePrivateKey: tempFile(text) });
    await fails(attempt({ signPassphrase: 'wrong' }), 'SIGNING_FAILED', 'the passphrase is wrong');
    await fails(withKey(key.pem), 'SIGNING_FAILED', 'it holds a PUBLIC KEY');
    await fails(withKey(PRIVATE.replace(/\n.{8}/, '\n')), 'SIGNING_FAILED', 'it is damaged');
    await fails(
      withKey(encrypted(key, '', ({ kdf }) => Object.assign(kdf.params, { N: 2 ** 30 }))),
      'SIGNING_FAILED',
      'does not use',
    );
    await fails(
      attempt({ signatureStorage: { default: { useSigstoreAttachments: false } } }),
      'SIGNING_FAILED',
      'use-sigstore',
    );
    await fails(
      attempt({ signBy: 'ann', signatureStorage: { default: { lookaside: 'https://a:secret@a.test/x' } } }),
      'UNSUPPORTED',
      'written to https://a.test/x;',
    );
    await expect(attempt({ signIdentity: 'a.test/app' })).rejects.toThrow(/a tag or a digest/);
    await fails(pushIndex(repo, [image], `oci:${tempDir()}`, signing()), 'UNSUPPORTED', 'can be signed');
    expect(registry.log).toEqual([]);
  });
});

describe('GPG', { tags: ['slow'] }, () => {
  needs('gpg');

  test('signs with a subkey and a passphrase into the staging directory, and is read over HTTP', async () => {
    const [registry, repo, { home, newKey: newGpgKey }, { path }] = [
      await fakeRegistry(),
      await newRepo(),
      newGpgHome(),
      newLookaside(),
    ];
    const [ann, name, seen] = [newGpgKey('ann', { passphrase: 'pä ss', use: 'cert' }), `${registry.app}:1`, []];
    const server = await listen(
      createServer(({ url, headers }, response) => {
        seen.push(headers.authorization);
        const found = join(path, url.replace('/signatures', ''));
        return existsSync(found) ? answer(response, 200, readFileSync(found)) : answer(response, 404);
      }),
    );
    const signatureStorage = {
      docker: {
        [registry.host]: { lookaside: `http://web:p%40ss@${server}/signatures/`, lookasideStaging: `file://${path}` },
      },
    };
    requirePassword(registry, 'ann:secret');
    const options = { ...LOCAL, credentials: { username: 'ann', password: 'secret' }, signatureStorage };
    const image = await loadLayers(repo, [tar(file('a'))]);
    const attempt = (more, tag = 1) =>
      push(repo, image, `${registry.app}:${tag}`, { ...options, signBy: 'ann@example.test', ...more });
    vi.stubEnv('GNUPGHOME', home);
    await fails(attempt({ signPassphrase: 'wrong' }), 'SIGNING_FAILED', 'Bad passphrase');
    await fails(attempt({ signBy: '--version' }), 'SIGNING_FAILED', 'No secret key');
    expect(registry.log).toEqual([]);
    const [{ digest }] = await Promise.all([1, 2].map((tag) => attempt({ signPassphrase: 'pä ss' }, tag)));
    expect(readdirSync(join(path, `app@${digest.replace(':', '=')}`))).toEqual(['signature-1', 'signature-2']);

    const armored = Buffer.from(`\ufeff${`${ann.exported('--armor')}`.replaceAll('\n', '\r\n')}`, 'utf16le');
    const [second, policy] = [
      await newRepo(),
      requiring({ type: 'signedBy', keyType: 'GPGKeys', keyPaths: [tempFile(armored)] }),
    ];
    await pull(second, name, { ...options, policy });
    expect(seen).toEqual(Array(3).fill(basic('web:p@ss')));
    expect((await verifyImage(second, name, { policy })).signatures).toEqual([
      { format: 'gpg', digest, signer: ann.fingerprint, identity: name },
    ]);

    // The user's own keyring has the key, and must not count.
    const bo = newGpgKey('bo').requirement();
    await fails(
      verifyImage(second, name, { policy: requiring(bo) }),
      'POLICY_REFUSED',
      'which the policy does not name',
    );
    await fails(
      verifyImage(second, name, { policy: requiring({ ...bo, keyData: key.keyData }) }),
      'POLICY_REFUSED',
      'holds no GPG public key',
    );
    await fails(verifyImage(second, name, { policy: requiring(byKey(key)) }), 'POLICY_REFUSED', 'none is kept');
    ann.revoke();
    await fails(verifyImage(second, name, { policy: requiring(ann.requirement()) }), 'POLICY_REFUSED', 'revoked');
    vi.stubEnv('PATH', tempDir());
    const error = await verifyImage(second, name, { policy }).catch((failure) => failure);
    vi.unstubAllEnvs();
    expect([error.code, error.message]).toEqual(['POLICY_REFUSED', expect.stringContaining('need the program gpg')]);
  });

  test('signatures are carried to the lookaside of the destination, and are bounded', async () => {
    const [from, to, lookaside, ann] = [
      await fakeRegistry(),
      await fakeRegistry(),
      newLookaside(),
      newGpgHome().newKey('ann'),
    ];
    const [{ digest }, repo] = [from.image('1', [tar(file('a'))]), await newRepo()];
    const options = { ...LOCAL, signatureStorage: lookaside.storage };
    lookaside.put('app', digest, [ann.sign(gpgClaim(digest, `${to.host}/copy:1`))]);
    for (const _ of [1, 2]) await copyImage(`docker://${from.app}:1`, `docker://${to.host}/copy:1`, options);
    expect(readdirSync(join(lookaside.path, `copy@${digest.replace(':', '=')}`))).toEqual(['signature-1']);
    const attempt = () => pull(repo, `${to.host}/copy:1`, { ...options, policy: requiring(ann.requirement()) });
    await attempt();
    lookaside.put('copy', digest, [ann.sign(Buffer.alloc(8 * 2 ** 20))]);
    await fails(attempt(), 'POLICY_REFUSED');
    lookaside.put('copy', digest, Array(129).fill('x'));
    await fails(attempt(), 'LIMIT_EXCEEDED', '128 signatures');
  });
});

describe('a copy', () => {
  /** An index with a signature of each kind, an attestation, and an SBOM that is signed in turn. */
  async function laden() {
    const from = await fakeRegistry();
    const { digest, images } = publishIndex(from, '1', [HOST.architecture, 's390x']);
    const sbom = attachReferrer(from, images.s390x, Buffer.from('an SBOM'), 'application/spdx+json');
    const attached = [
      sbom,
      attachReferrer(from, sbom.digest, bundleOf(key, sbom.digest)),
      attachReferrer(from, digest, bundleOf(key, digest)),
      attachLayers(from, digest, [cosignLayer(key, claim(digest, `${from.app}:1`))]),
      attachLayers(from, images.s390x, [cosignLayer(key, {})], '.att'),
    ];
    const tagsIn = ({ manifests }) => [...manifests.keys()].filter((name) => name.startsWith('sha256-')).sort();
    const has = (to) =>
      attached.map(
        (each) =>
          to.manifests.has(each.digest) && layersAt(to, each.digest).every((layer) => to.blobs.has(layer.digest)),
      );
    return { from, digest, images, source: `docker://${from.app}:1`, tagsIn, has };
  }
  const ALL = { ...LOCAL, all: true };

  test('carries every signature and referrer before it moves the tag, with or without the referrers API', async () => {
    const { from, source, tagsIn, has } = await laden();
    const [plain, modern, last] = [await fakeRegistry(), serveReferrers(await fakeRegistry()), await fakeRegistry()];
    for (const [one, two] of [
      [from, plain],
      [plain, modern],
      [modern, last],
    ]) {
      await copyImage(`docker://${one.app}:1`, `docker://${two.app}:1`, ALL);
      expect([has(two), two.requests(/^PUT/).at(-1).url]).toEqual([Array(5).fill(true), '/v2/app/manifests/1']);
      expect(tagsIn(two)).toEqual(tagsIn(from).filter((tag) => two !== modern || tag.includes('.')));
    }
    const bare = await fakeRegistry();
    await copyImage(source, `docker://${bare.app}:1`, { ...ALL, removeSignatures: true });
    expect([tagsIn(bare), has(bare)]).toEqual([[], Array(5).fill(false)]);
  });

  test("keeps the destination's own, however often it is repeated", { tags: ['slow'] }, async () => {
    const [{ from, digest, source }, to, other] = [await laden(), await fakeRegistry(), newKey()];
    await copyImage(source, `docker://${to.app}:1`, { ...ALL, removeSignatures: true });
    attachLayers(to, digest, [cosignLayer(other, claim(digest, `${to.app}:1`))]);
    attachReferrer(to, digest, bundleOf(other, digest));
    const layout = `oci:${tempDir()}`;
    for (const each of [to, from, from])
      await copyImage(`docker://${each.app}:1`, layout, { ...ALL, removeSignatures: false });
    for (const _ of [1, 2]) await copyImage(source, `docker://${to.app}:1`, ALL);
    const fresh = await fakeRegistry();
    await copyImage(layout, `docker://${fresh.app}:1`, ALL);
    for (const each of [to, fresh])
      expect([
        layersAt(each, tagOf(digest, '.sig')).length,
        JSON.parse(each.manifests.get(tagOf(digest))).manifests.length,
      ]).toEqual([2, 2]);
  });

  test("does not add so much to the destination's own that they can no longer be verified", {
    tags: ['slow'],
  }, async () => {
    const [from, to] = [await fakeRegistry(), await fakeRegistry()];
    const [{ digest }, name] = [from.image('1', [tar(file('a'))]), `${to.app}:1`];
    const copy = () => copyImage(`docker://${from.app}:1`, `docker://${name}`, LOCAL);
    await copy();
    attachLayers(to, digest, [cosignLayer(key, claim(digest, name))]);
    const junk = (count, padding = '') =>
      Array.from({ length: count }, (_, at) => ({ data: Buffer.from('x'), annotations: { at: at + padding } }));
    attachLayers(from, digest, junk(128));
    await copy();
    expect(layersAt(to, tagOf(digest, '.sig'))).toHaveLength(129);
    attachLayers(from, digest, junk(1, 'a'.repeat(3 * 2 ** 20)));
    await copy();
    attachLayers(from, digest, junk(1, 'b'.repeat(3 * 2 ** 20)));
    await fails(copy(), 'LIMIT_EXCEEDED', 'bytes');
    await pull(await newRepo(), name, { ...LOCAL, policy: requiring(byKey(key)) });
  });

  test('to a file takes them only if asked, and the file still holds one image', { tags: ['slow'] }, async () => {
    const [{ digest, source, has }, folder, to] = [await laden(), tempDir(), await fakeRegistry()];
    await copyImage(source, `oci:${folder}/plain`, ALL);
    expect(JSON.parse(readFileSync(`${folder}/plain/index.json`)).manifests).toHaveLength(1);
    await copyImage(source, `oci-archive:${folder}/a.tar`, { ...ALL, removeSignatures: false });
    expect([
      (await inspectImage(`oci-archive:${folder}/a.tar`)).digest,
      (await load(await newRepo(), `${folder}/a.tar`)).length,
    ]).toEqual([digest, 1]);
    await copyImage(`oci-archive:${folder}/a.tar`, `docker://${to.app}:1`, ALL);
    expect(has(to)).toEqual(Array(5).fill(true));
    await fails(
      copyImage(source, `docker-archive:${folder}/d.tar`, { ...LOCAL, removeSignatures: false }),
      'UNSUPPORTED',
    );
  });

  test('says what it leaves behind, and moves no tag if it cannot carry the rest', { tags: ['slow'] }, async () => {
    const [{ from, digest, images, source }, to, { warnings, options }] = [
      await laden(),
      await fakeRegistry(),
      collectWarnings(),
    ];
    const own = images[HOST.architecture];
    const entries = [
      { digest: sha256('gone'), size: 4 },
      { digest: images.s390x, size: 1 },
    ];
    from.manifests.set(tagOf(own), json({ schemaVersion: 2, manifests: entries }));
    await copyImage(source, `docker://${to.app}:1`, options);
    const expected = [
      `${sha256('gone')} is left behind`,
      `its subject is not ${own}`,
      `the index ${digest} are left behind`,
    ];
    expect(warnings).toEqual(expected.map((text) => expect.stringContaining(text)));
    to.on(/^PUT .*\.sig/, (_, response) => refuse(response, 403, 'DENIED'));
    await fails(copyImage(source, `docker://${to.app}:2`, ALL), 'REGISTRY_REFUSED', '--remove-signatures');
    from.on('referrers/', (_, response) => refuse(response, 500, 'UNKNOWN'));
    await fails(copyImage(source, `docker://${to.app}:2`, ALL), 'REGISTRY_REFUSED', /--remove-signatures.*500/);
    expect(to.manifests.has('2')).toBe(false);
  });
});

describe('the command', { tags: ['slow'] }, () => {
  needs('gpg');

  test('signs, pulls, verifies, shows who signed, and makes no container of an image that is refused', async () => {
    const [registry, { argv }, { home, newKey: newGpgKey }] = [
      await fakeRegistry(),
      command('--driver', 'virtual'),
      newGpgHome(),
    ];
    const [name, ann, plain] = [`${registry.app}:2`, newGpgKey('ann', { passphrase: 'pä ss' }), '--tls-verify=false'];
    const overmount = (...words) => launch([...argv, ...words], { env: { ...process.env, GNUPGHOME: home } }).ended;
    const policy = ['--signature-policy', tempFile(json(requiring(byKey(key), ann.requirement())))];
    const storage = ['--registries.d', treeOf({ 'a.yaml': `default-docker:\n  lookaside: file://${tempDir()}\n` })];
    const keys = [
      '--sign-by',
      ann.fingerprint,
      '--sign-by-sigstore-private-key',
      tempFile(PRIVATE),
      '--sign-passphrase-file',
      tempFile('\ufeffpä ss\r\nmore'),
    ];
    registry.image('1', [tar(file('a'))]);
    const refusal = { status: 1, stdout: '', stderr: expect.stringContaining('the signature policy refuses') };
    expect(await overmount('run', plain, ...policy, `${registry.app}:1`)).toMatchObject({ ...refusal, status: 125 });
    expect(
      await overmount('copy', plain, ...storage, ...keys, `docker://${registry.app}:1`, `docker://${name}`),
    ).toMatchObject({ status: 0, stderr: '' });
    expect(await overmount('pull', plain, ...policy, ...storage, name)).toMatchObject({ status: 0, stderr: '' });
    expect((await overmount('verify', ...policy, name)).stdout).toBe(
      `Accepted ${name} by the default for docker\nSigned by ${key.name} as ${name} (cosign)\nSigned by ${ann.fingerprint} as ${name} (gpg)\n`,
    );
    expect(JSON.parse((await overmount('inspect', name)).stdout)[0].signatures).toMatchObject([
      { signer: key.name },
      { signer: ann.fingerprint },
    ]);
    const other = ['--signature-policy', tempFile(json(requiring(byKey(newKey()))))];
    for (const word of ['verify', 'create']) expect(await overmount(word, ...other, name)).toMatchObject(refusal);
    expect(await overmount('run', ...other, '--pull=never', name)).toMatchObject({ ...refusal, status: 125 });
  });

  test("reads the user's policy without --root, and with it only when it is named", async () => {
    const [registry, home] = [
      await fakeRegistry(),
      treeOf({ '.config/containers/policy.json': `${json(requiring(...REJECT))}`, Containerfile: '' }),
    ];
    registry.image('latest', [tar(file('a'))]);
    writeFileSync(join(home, 'Containerfile'), `FROM ${registry.app}`);
    const overmount = async (words, env) =>
      (
        await launch([process.execPath, MAIN, '--driver=virtual', ...words], {
          env: { ...process.env, HOME: home, ...env },
        }).ended
      ).stderr;
    const [config, root] = [
      ['--config', tempFile(`[storage]\ngraphroot = "${tempDir()}"\n`)],
      ['--root', tempDir()],
    ];
    const [pulling, archive] = [['pull', '--tls-verify=false', registry.app], tempFile('')];
    await copyImage(`docker://${registry.app}`, `oci-archive:${archive}`, LOCAL);
    const ways = [
      pulling,
      ['copy', `docker://${registry.app}`, `oci:${tempDir()}`],
      ['build', '-q', home],
      ['load', '-i', archive],
      ['import', archive],
      ['mount', archive],
    ];
    for (const words of ways)
      expect([words[0], await overmount([...config, ...words])]).toEqual([
        words[0],
        expect.stringContaining('accepts no image'),
      ]);
    expect(await overmount([...root, ...pulling])).toBe('');
    expect(await overmount([...root, 'verify', registry.app])).toContain('accepts no image');
    expect(
      await overmount([...root, ...pulling], { CONTAINERS_POLICY_JSON: join(home, '.config/containers/policy.json') }),
    ).toContain('accepts no image');
    expect(await overmount([...config, ...pulling, '--signature-policy', tempFile(json(requiring(...ACCEPT)))])).toBe(
      '',
    );
  });
});

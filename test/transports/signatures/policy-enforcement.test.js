// Every way by which an image comes in or is used, held against a policy.

import { cpSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import {
  build,
  check,
  copyImage,
  createDeltaImage,
  finishPull,
  gc,
  importRootfs,
  load,
  mountArchive,
  pull,
  pullStatus,
  push,
  verifyImage,
} from 'overmount';
import { testImage } from 'overmount/testing';
import { describe, expect, test } from 'vitest';
import { contextOf } from '../../support/build.js';
import { answer, fakeRegistry, LOCAL, publishIndex, refuse } from '../../support/fake-registry.js';
import { archive, dockerFiles, HOST, hex, json, listStore, loadLayers, openRepo } from '../../support/images.js';
import { heldImage, lazyRepo, withBallast } from '../../support/lazy.js';
import {
  ACCEPT,
  attachLayers,
  attachReferrer,
  bundleOf,
  byKey,
  claim,
  cosignLayer,
  newKey,
  REJECT,
  requiring,
  tagOf,
} from '../../support/signing/sigstore.js';
import { fails, needs, tempDir, tempFile } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { file, sha256, tar } from '../../support/tar.js';

const key = newKey();
const refused = (promise, why) => fails(promise, 'POLICY_REFUSED', why);

/** The tag `signed` is, and `unsigned` is not. `policy` wants the key for that registry, and accepts all else. */
async function setUp(driver = 'virtual') {
  const [registry, repo] = [await fakeRegistry(), await openRepo({ driver })];
  const sign = (digest, tag, ...keys) =>
    attachLayers(
      registry,
      digest,
      (keys.length > 0 ? keys : [key]).map((each) => cosignLayer(each, claim(digest, `${registry.app}:${tag}`))),
    );
  const [signed, unsigned] = ['signed', 'unsigned'].map((tag) => ({
    name: `${registry.app}:${tag}`,
    ...registry.image(tag, [tar(file(tag))]),
  }));
  sign(signed.digest, 'signed');
  const policy = { default: ACCEPT, transports: { docker: { [registry.host]: [byKey(key)] } } };
  const options = { ...LOCAL, policy };
  return {
    registry,
    repo,
    sign,
    signed,
    unsigned,
    policy,
    options,
    verify: (query, own = policy) => verifyImage(repo, query, { policy: own }),
  };
}

describe('a pull', () => {
  test('that is refused fetches no layer, and leaves nothing', async () => {
    const { registry, repo, unsigned, options } = await setUp();
    const before = listStore(repo);
    await refused(
      pull(repo, unsigned.name, { ...LOCAL, policy: requiring(...ACCEPT, ...REJECT) }),
      'the default for docker, requirement 2 (reject)',
    );
    expect(registry.log).toEqual([]);
    await refused(pull(repo, unsigned.name, options), `there is none in ${registry.app}`);
    await refused(copyImage(`docker://${unsigned.name}`, `oci:${tempDir()}`, options), unsigned.name);
    expect([registry.requests(sha256(unsigned.blobs[0])), listStore(repo)]).toEqual([[], before]);
  });

  test('asks for no signature unless one is required', async () => {
    const { registry, repo, signed } = await setUp();
    await pull(repo, signed.name, { ...LOCAL, policy: requiring(...ACCEPT) });
    expect(registry.requests(/\.sig|referrers/)).toEqual([]);
  });

  test('must meet every requirement, and is told why each signature failed', async () => {
    const [{ registry, repo, sign, signed }, other] = [await setUp(), newKey()];
    const options = { ...LOCAL, policy: requiring(byKey(key), ...ACCEPT, byKey(other)) };
    const layers = [
      cosignLayer(key, claim(signed.digest, signed.name)),
      cosignLayer(other, claim(signed.digest, 'a.test/\x1b:1')),
    ];
    attachLayers(registry, signed.digest, [...layers, cosignLayer(newKey(), Buffer.from('gone'))]);
    registry.blobs.delete(sha256('gone'));
    const why =
      /requirement 3 .*signature 1 on .*not made by a key.*signature 2 on .*claims the name "a.test\/\\x1b:1".*signature 3 on .*cannot be read/;
    await refused(pull(repo, signed.name, options), why);
    sign(signed.digest, 'signed', key, other);
    expect((await (await pull(repo, signed.name, options)).signatures()).map(({ signer }) => signer)).toEqual([
      key.name,
      other.name,
    ]);
  });

  test('is judged by the name that was asked for, wherever that leads', async () => {
    const { registry, repo, signed, unsigned } = await setUp();
    const policy = { default: ACCEPT, transports: { docker: { 'a.test': [byKey(key)], 'b.test': REJECT } } };
    const registries = ['a.test', 'b.test'].map((prefix) => ({ prefix, location: registry.host }));
    const attempt = (name, conf) =>
      pull(repo, name, { ...LOCAL, policy, shortNames: true, registriesConfig: { registries, ...conf } });
    await refused(attempt('a.test/app:signed'), `claims the name "${signed.name}"`);
    await refused(attempt('app:unsigned', { aliases: { app: 'a.test/app' } }), 'a.test/app:unsigned');
    await refused(attempt('app:unsigned', { searchRegistries: ['b.test'] }), 'b.test/app:unsigned');
    // A registry that is rejected outright is passed over. One that has the image unsigned ends the search.
    await refused(attempt('app:unsigned', { searchRegistries: ['a.test', registry.host] }), 'a.test/app:unsigned');
    expect(await (await attempt('app:unsigned', { searchRegistries: ['b.test', registry.host] })).names.list()).toEqual(
      [unsigned.name],
    );
  });

  test('takes a signature on the index or on its own platform, and none on another', async () => {
    const { registry, repo, sign, options, verify } = await setUp();
    const { digest, images } = publishIndex(registry, 'multi', [HOST.architecture, 's390x']);
    const name = `${registry.app}:multi`;
    const copy = (more) => copyImage(`docker://${name}`, `oci:${tempDir()}`, { ...options, ...more });
    sign(images.s390x, 'multi');
    await refused(pull(repo, name, options));
    await refused(copy());
    await refused(copy({ all: true }));
    await copy({ platform: 'linux/s390x' });
    await pull(repo, name, { ...options, platform: 'linux/s390x' });
    sign(images[HOST.architecture], 'multi');
    // Its attestation is still unsigned.
    await refused(copy({ all: true }));
    sign(digest, 'multi');
    await copy({ all: true });
    registry.manifests.delete(tagOf(images[HOST.architecture], '.sig'));
    await copy();
    await pull(repo, name, options);
    expect((await verify(name)).signatures).toMatchObject([{ digest }]);
  });

  test('or a copy gets no content through an index that lists no manifest, or lists blobs beside signed ones', async () => {
    const { registry, sign, signed, options } = await setUp();
    const entry = {
      mediaType: 'application/vnd.oci.image.manifest.v1+json',
      digest: signed.digest,
      size: registry.manifests.get(signed.digest).length,
    };
    const copy = (entries) => {
      registry.publish('index', (layout) => layout.index(entries(layout)));
      return copyImage(`docker://${registry.app}:index`, `oci:${tempDir()}`, { ...options, all: true });
    };
    sign(signed.digest, 'index');
    await copy(() => [entry]);
    await refused(copy(() => []));
    await refused(copy((layout) => [entry, layout.blob(Buffer.from('smuggled'), 'layer.v1.tar')]));
  });

  test('or a copy gets no unsigned manifest through an index that other clients read differently', {
    tags: ['slow'],
  }, async () => {
    const { registry, sign, signed, unsigned, options } = await setUp();
    const entryFor = ({ digest }) => ({
      mediaType: 'application/vnd.oci.image.manifest.v1+json',
      digest,
      size: registry.manifests.get(digest).length,
    });
    const [good, bad] = [entryFor(signed), entryFor(unsigned)];
    const copy = (bytes) => {
      registry.manifests.set('index', bytes);
      return copyImage(`docker://${registry.app}:index`, `oci:${tempDir()}`, { ...options, all: true });
    };
    sign(signed.digest, 'index');
    await copy(json({ schemaVersion: 2, manifests: [{ ...good, platform: HOST }], annotations: { Manifests: 'x' } }));
    for (const bytes of [
      // Go matches keys whatever their case, and the last one counts.
      json({ manifests: [good], Manifests: [bad] }),
      json({ manifests: [good], 'manife\u017fts': [bad] }),
      json({ manifests: [{ ...good, Digest: bad.digest, Size: bad.size }] }),
      Buffer.from(`{"manifests":${json([bad])},"manifests":${json([good])}}`),
      json({ manifests: [good, { mediaType: 'other', digest: `sha384:${'0'.repeat(96)}`, size: 1, data: 'eA==' }] }),
    ]) {
      await refused(copy(bytes), `there is none in`);
      sign(sha256(bytes), 'index');
      await copy(bytes);
    }
  });

  test('refuses too many bytes of signatures, reads none that is too large, and reports a registry that fails', {
    tags: ['slow'],
  }, async () => {
    const { registry, repo, signed, unsigned, options } = await setUp();
    const large = Buffer.alloc(4 * 2 ** 20 + 1);
    attachLayers(registry, signed.digest, [{ data: large }]);
    await refused(pull(repo, signed.name, options), 'over the limit of 4194304 bytes');
    expect(registry.requests(sha256(large))).toEqual([]);
    attachLayers(registry, signed.digest, Array(12).fill({ data: large.subarray(2 ** 20) }));
    await fails(pull(repo, signed.name, options), 'LIMIT_EXCEEDED', 'its signatures are over the limit');

    let page = 0;
    registry.on(
      'referrers/',
      (_, response) => answer(response, 200, json({ manifests: [] }), { link: `</v2/app/referrers/x?${page++}>` }),
      65,
    );
    await fails(pull(repo, unsigned.name, options), 'LIMIT_EXCEEDED', 'referrers');
    registry.on(/\.sig/, (_, response) => refuse(response, 500, 'UNKNOWN'));
    await fails(pull(repo, unsigned.name, options), 'REGISTRY_REFUSED', '500');
  });

  test('is refused by a requirement that podman reads but has not implemented, in its scope only', async () => {
    const { registry, repo, signed } = await setUp();
    for (const requirement of [
      { type: 'signedBaseLayer', baseLayerIdentity: { type: 'matchRepository' } },
      { type: 'signedBy', keyType: 'X509Certificates', keyPath: '/k' },
    ]) {
      const attempt = (scope) =>
        pull(repo, signed.name, {
          ...LOCAL,
          policy: { default: ACCEPT, transports: { docker: { [scope]: [requirement] } } },
        });
      await attempt('other.test');
      await refused(attempt(registry.host), 'is not implemented');
    }
  });

  test('honours use-sigstore-attachments: false', async () => {
    const { registry, repo, signed, options } = await setUp();
    const signatureStorage = {
      default: { useSigstoreAttachments: true },
      docker: { [registry.host]: { useSigstoreAttachments: false }, [registry.app]: {} },
    };
    await refused(pull(repo, signed.name, { ...options, signatureStorage }), 'use-sigstore-attachments: false');
  });
});

describe('an image in the repository', () => {
  test('is verified again offline, by its name, its digest or its ID, and by the keys of the day', async () => {
    const { registry, repo, signed, options, verify } = await setUp();
    const image = await pull(repo, signed.name, options);
    registry.log.length = 0;
    const signatures = [{ format: 'cosign', digest: signed.digest, signer: key.name, identity: signed.name }];
    for (const query of [signed.name, `${registry.app}@${signed.digest}`, signed.digest, image.id.slice(0, 12), image])
      expect(await verify(query)).toMatchObject({
        image: { id: image.id },
        transport: 'docker',
        scope: registry.host,
        signatures,
      });
    await refused(verify(signed.name, requiring(byKey(newKey()))), 'not made by a key');
    await refused(verify(image, { default: ACCEPT, transports: { docker: { '': REJECT } } }), 'accepts no image');
    expect(registry.log).toEqual([]);
    await expect(verifyImage(repo, image, {})).rejects.toThrow(TypeError);
    await fails(
      verify(image, async () => undefined),
      'NOT_FOUND',
      'no policy.json',
    );
  });

  test('does not pass by being there, under any name', async () => {
    const { registry, repo, signed, unsigned, options, verify } = await setUp();
    const image = await pull(repo, unsigned.name, LOCAL);
    await refused(pull(repo, unsigned.name, options));
    await image.names.add('localhost/mine', 'elsewhere.test/app', signed.name);
    for (const query of [
      unsigned.name,
      signed.name,
      'mine',
      'elsewhere.test/app',
      image.id,
      `a.test/b@${unsigned.digest}`,
    ])
      await refused(verify(query), 'none is kept with the image');
    await image.names.set();
    await refused(verify(image));

    const loaded = await loadLayers(repo, [tar(file('loaded'))], [signed.name]);
    for (const query of [signed.name, loaded.id]) await refused(verify(query), signed.name);
    const good = await pull(repo, signed.name, options);
    await good.names.add(`${registry.app}:newer`, `${registry.app}@${unsigned.digest}`);
    await refused(verify(`${registry.app}:newer`), `claims the name "${signed.name}"`);
    await refused(verify(`${registry.app}@${unsigned.digest}`));
  });

  test('has a digest that the policy allows only if it truly does', async () => {
    const { registry, repo, signed, verify } = await setUp();
    const name = `${registry.app}@${signed.digest}`;
    const policy = { default: REJECT, transports: { docker: { [name]: ACCEPT } } };
    const impostor = await loadLayers(repo, [tar(file('impostor'))]);
    await impostor.names.add(name);
    await refused(verify(name, policy), 'does not have that digest');
    await impostor.remove();
    await pull(repo, signed.name, LOCAL);
    await verify(name, policy);
  });

  test('whose pull is forgotten, as in a store of release 0.1, cannot be reached by its digest under a better name', async () => {
    const { repo, unsigned, verify } = await setUp();
    const { id } = await pull(repo, unsigned.name, LOCAL);
    rmSync(join(repo.path, 'images', id, 'origins.json'));
    for (const name of ['open.test/app', 'localhost/app'])
      await refused(verify(`${name}@${unsigned.digest}`), unsigned.name);
  });

  test('that was pulled without the policy passes once it is pulled with it', async () => {
    const { repo, signed, options, verify } = await setUp();
    await pull(repo, signed.name, LOCAL);
    await refused(verify(signed.name), 'pull it again');
    await pull(repo, signed.name, options);
    await verify(signed.name);
  });

  test('that was made here is judged as containers-storage, if its name says so', async () => {
    const { repo, verify } = await setUp();
    const image = await importRootfs(repo, tar(file('a')));
    const local = (scope) => ({ default: REJECT, transports: { 'containers-storage': { [scope]: ACCEPT } } });
    await refused(verify(image, requiring(...REJECT)), 'the default for containers-storage');
    for (const scope of ['', `[${repo.path}]`, `[virtual@${repo.path}]`])
      expect((await verify(image, local(scope))).scope).toBe(scope);
    await image.names.add('mine');
    for (const query of ['mine', image]) await refused(verify(query, local('')), 'needs a name in localhost/');
    await image.names.add('localhost/mine');
    for (const query of ['localhost/mine', image]) await verify(query, local(`[virtual@${repo.path}]localhost/mine`));
    await refused(verify('localhost/mine', { default: ACCEPT, transports: { docker: { localhost: REJECT } } }));
  });

  test("is not signed by another image's record, nor by what a record says of itself", async () => {
    const { repo, signed, unsigned, options, verify } = await setUp();
    const [good, bad] = [await pull(repo, signed.name, options), await pull(repo, unsigned.name, { ...LOCAL })];
    const folderOf = ({ id }) => join(repo.path, 'images', id, 'signatures');
    const record = JSON.parse(readFileSync(join(folderOf(good), readdirSync(folderOf(good))[0])));
    const [manifest] = (await bad.manifests()).values();
    await bad.names.add(signed.name);
    symlinkSync(tempDir(), folderOf(bad));
    for (const change of [
      {},
      { documents: [...record.documents, manifest.toString('base64')] },
      { deltaConfig: (await good.rawConfig()).toString('base64') },
      { documents: [manifest.toString('base64')], signatures: [{ ...record.signatures[0], digest: unsigned.digest }] },
    ]) {
      const bytes = json({ ...record, ...change });
      writeFileSync(join(folderOf(bad), hex(bytes)), bytes);
      await refused(verify(signed.name));
    }
  });

  test('keeps one record however often it is pulled, which gc leaves, check reads and df counts', {
    tags: ['slow'],
  }, async () => {
    const [{ repo, sign, signed, options, verify }, other] = [await setUp(), newKey()];
    const image = await pull(repo, signed.name, options);
    const folder = join(repo.path, 'images', image.id, 'signatures');
    sign(signed.digest, 'signed', other);
    for (const _ of [1, 2]) await pull(repo, signed.name, { ...LOCAL, policy: requiring(byKey(other)) });
    await gc(repo);
    expect([readdirSync(folder).length, (await check(repo)).ok]).toEqual([1, true]);
    await verify(signed.name, requiring(byKey(key), byKey(other)));

    const path = join(folder, readdirSync(folder)[0]);
    writeFileSync(path, `${readFileSync(path)} `);
    await refused(verify(signed.name), 'none is kept');
    expect((await check(repo, { repair: true })).problems).toMatchObject([
      { message: expect.stringContaining('record of signatures'), resolved: true },
    ]);
    expect(readdirSync(folder)).toEqual([]);
    const without = await image.diskUsage();
    await pull(repo, signed.name, { ...LOCAL, policy: requiring(byKey(other)) });
    expect(await image.diskUsage()).toBeGreaterThan(without);
  });

  test('that came as a delta is signed by the signature on the delta', { tags: ['slow'] }, async () => {
    const { registry, repo, sign, options, verify } = await setUp();
    const [maker, layers] = [await openRepo({ driver: 'virtual' }), [tar(file('a', 'base'))]];
    const [base, target] = [await loadLayers(maker, layers), await loadLayers(maker, [tar(file('a', 'target'))])];
    const name = `${registry.app}:delta`;
    const { digest } = await push(maker, await createDeltaImage(maker, base, target), name, LOCAL);
    await loadLayers(repo, layers);
    await refused(pull(repo, name, options));
    await (await pull(repo, name, LOCAL)).names.set('localhost/mine');
    await refused(verify('localhost/mine'), name);
    sign(digest, 'delta');
    expect((await pull(repo, name, options)).id).toBe(target.id);
    expect((await verify(name)).signatures).toMatchObject([{ digest }]);
  });

  test('of an additional store is verified with the signatures that are kept there', { tags: ['slow'] }, async () => {
    const { repo, signed, unsigned, options, policy } = await setUp();
    await pull(repo, signed.name, options);
    const { id } = await pull(repo, unsigned.name, LOCAL);
    const upper = await openRepo({ driver: 'virtual', additionalStores: [repo.path] });
    expect((await verifyImage(upper, signed.name, { policy })).signatures).toHaveLength(1);
    await (await repo.images.get(id)).names.add('localhost/mine');
    for (const query of [unsigned.name, id, 'localhost/mine']) await refused(verifyImage(upper, query, { policy }));
  });
});

describe('a lazy pull', { tags: ['slow'] }, () => {
  needs('mount');

  test('is checked first, and until it ends only a signature on its own manifest counts', async () => {
    const [held, repo, other] = [
      await heldImage([withBallast(file('a', 'a'))]),
      await lazyRepo(),
      await openRepo({ driver: 'virtual' }),
    ];
    const [{ registry, name }, policy] = [held, requiring(byKey(key, 'matchRepository'))];
    const digest = sha256(registry.manifests.get('1'));
    await refused(held.pull(repo, { policy }));

    // Another manifest of the same config is signed. The first one's index could describe any files at all.
    const twin = registry.image('twin', [withBallast(file('a', 'a'))], {
      config: registry.blobs.get(held.manifest.config.digest),
    });
    attachLayers(registry, twin.digest, [cosignLayer(key, claim(twin.digest, name))]);
    const { id } = await pull(other, `${registry.app}:twin`, { ...LOCAL, policy });
    const image = await held.pull(repo);
    cpSync(...[other, repo].map(({ path }) => join(path, 'images', id, 'signatures')), { recursive: true });
    await refused(verifyImage(repo, name, { policy }), 'none is kept');

    attachLayers(registry, digest, [cosignLayer(key, claim(digest, name))]);
    await held.pull(repo, { policy });
    expect((await verifyImage(repo, name, { policy })).signatures).toMatchObject([{ digest }]);
    held.release();
    await finishPull(image);
    await verifyImage(repo, name, { policy });
  });

  test('that is unsigned does not become the signed image by being pulled over', async () => {
    const layers = [withBallast(file('a', 'a'))];
    const [held, repo] = [await heldImage(layers), await lazyRepo()];
    const { registry, manifest } = held;
    const [name, twin] = [
      `${registry.app}:twin`,
      registry.image('twin', layers, { config: registry.blobs.get(manifest.config.digest) }),
    ];
    attachLayers(registry, twin.digest, [cosignLayer(key, claim(twin.digest, name))]);
    const image = await held.pull(repo);
    const pulling = pull(repo, name, { ...LOCAL, lazy: true, policy: requiring(byKey(key)) });
    expect(await Promise.race([pulling, setTimeout(500, 'waiting')])).toBe('waiting');
    held.release();
    expect([(await pulling).id, await pullStatus(image)]).toEqual([image.id, undefined]);
  });
});

describe('a file', { tags: ['slow'] }, () => {
  test('is judged by its transport and its real path, in a copy and in a load', async () => {
    const [{ repo, signed }, folder, links] = [await setUp(), tempDir(), tempDir()];
    symlinkSync(folder, join(links, 'link'));
    for (const transport of ['oci', 'oci-archive', 'docker-archive']) {
      const [path, scope] = [join(links, 'link', transport), transport === 'docker-archive' ? '' : folder];
      await copyImage(`docker://${signed.name}`, `${transport}:${path}`, LOCAL);
      const only = (requirements, rest) => ({
        policy: { default: rest, transports: { [transport]: { [scope]: requirements } } },
      });
      for (const attempt of [
        (options) => copyImage(`${transport}:${path}`, `oci:${tempDir()}`, options),
        (options) => load(repo, path, options),
        (options) => load(repo, pathToFileURL(path), options),
        // A directory is read whichever transport names it, and so is a tar.
        ...({ oci: ['oci-archive'], 'oci-archive': ['oci'] }[transport] ?? []).map(
          (other) => (options) => copyImage(`${other}:${path}`, `oci:${tempDir()}`, options),
        ),
      ]) {
        await attempt(only(ACCEPT, REJECT));
        await refused(attempt(only(REJECT, ACCEPT)), `the scope "${scope}" of ${transport}`);
        await refused(attempt(only([byKey(key)], ACCEPT)), 'a signature is required');
      }
    }
    const [policy, bytes] = [requiring(...REJECT), await archive(dockerFiles({ layers: [tar(file('a'))] }))];
    await refused(load(repo, bytes, { policy }), 'this docker-archive');
    await refused(importRootfs(repo, tar(file('a')), { policy }), 'the default for tarball');
    await expect(mountArchive(tempFile(bytes), { policy, onWarning() {} })).rejects.toThrow(/options.policy/);
  });

  test('is judged by where a symlink leads, though its name is not UTF-8', async () => {
    const [{ repo, signed }, folder, link] = [await setUp(), tempDir(), join(tempDir(), 'caf\udce9')];
    await copyImage(`docker://${signed.name}`, `oci-archive:${folder}/a.tar`, LOCAL);
    symlinkSync(join(folder, 'a.tar'), Buffer.from(link.replace('\udce9', '\xe9'), 'latin1'));
    const policy = { default: ACCEPT, transports: { 'oci-archive': { [folder]: REJECT } } };
    await refused(load(repo, link, { policy }), `the scope "${folder}"`);
  });

  test('that holds signatures is verified by a copy, against a name that the policy gives', async () => {
    const [{ registry, signed }, layout] = [await setUp(), `oci:${tempDir()}`];
    attachReferrer(registry, signed.digest, bundleOf(key, signed.digest));
    await copyImage(`docker://${signed.name}`, layout, { ...LOCAL, removeSignatures: false });
    const attempt = (signedIdentity) =>
      copyImage(layout, `oci:${tempDir()}`, { policy: requiring({ ...byKey(key), signedIdentity }) });
    await attempt({ type: 'exactReference', dockerReference: signed.name });
    await refused(attempt({ type: 'exactReference', dockerReference: `${signed.name}2` }));
    await refused(attempt({ type: 'matchRepository' }), "needs the image's name in a registry");
  });
});

describe('a build', () => {
  needs('mount');

  testEach(
    [
      ['FROM', (name) => [`FROM ${name}`]],
      ['COPY --from', (name) => [`FROM scratch\nCOPY --from=${name} / /`]],
      ['a named context', (name) => ['FROM base', { contexts: { base: `docker-image://${name}` } }]],
    ],
    (way) => tagIf(way !== 'FROM', 'slow'),
  )('checks the image of %s, whether it is pulled or is here, even when the steps are cached', async (_, use) => {
    const { repo, signed, unsigned, options } = await setUp('overlay');
    const attempt = (name, own) => {
      const [text, more] = use(name);
      return build(repo, { context: contextOf(text), layers: true, ...more, ...own });
    };
    await refused(attempt(unsigned.name, options), unsigned.name);
    await attempt(unsigned.name, LOCAL);
    for (const name of [unsigned.name, (await repo.images.get(unsigned.name)).id])
      await refused(attempt(name, options), 'none is kept');
    await attempt(signed.name, options);
    await attempt(signed.name, { ...options, pull: 'never' });
  });

  test('checks the image of RUN --mount, a layout, and a shared cache', { tags: ['slow'] }, async () => {
    const [{ registry, repo, signed, unsigned, options }, layout] = [await setUp('overlay'), tempDir()];
    const attempt = (text, more, own = repo) =>
      build(own, { context: contextOf(text, { a: 'a' }), ...options, ...more });
    await refused(attempt(`FROM ${signed.name}\nRUN --mount=from=${unsigned.name},target=/m true`), unsigned.name);
    await copyImage(`docker://${signed.name}`, `oci:${layout}`, LOCAL);
    const policy = { default: ACCEPT, transports: { ...options.policy.transports, oci: { '': REJECT } } };
    await refused(attempt('FROM base', { policy, contexts: { base: `oci-layout://${layout}` } }), 'of oci');

    const [caches, warnings, cached] = [[{ reference: `${registry.app}:cache` }, { directory: tempDir() }], [], []];
    await attempt('FROM scratch\nCOPY a /', { cacheTo: caches });
    const heed = { onWarning: (message) => warnings.push(message), onStep: (step) => cached.push(step.cached) };
    await attempt('FROM scratch\nCOPY a /', { cacheFrom: caches, policy, ...heed }, await openRepo());
    expect([warnings, cached]).toEqual([
      Array(2).fill(expect.stringMatching(/is not used: the signature policy refuses/)),
      [false, false],
    ]);
  });
});

test('a test image that an earlier run has left is checked all the same', { tags: ['slow'] }, async () => {
  const [{ signed, unsigned, options }, shared] = [await setUp(), { directory: tempDir(), driver: 'virtual' }];
  const prepare = (source) => testImage(source, shared).prepare();
  await prepare({ reference: unsigned.name, ...LOCAL });
  await refused(prepare({ reference: unsigned.name, ...options }));
  const policy = tempFile(json(options.policy));
  await prepare({ reference: signed.name, ...LOCAL, policy });
  writeFileSync(policy, json(requiring(...REJECT)));
  await refused(prepare({ reference: signed.name, ...LOCAL, policy }));
  const source = { archive: tempFile(tar(file('a'))) };
  await prepare(source);
  await refused(prepare({ ...source, policy }), 'tarball');
});

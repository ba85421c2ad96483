// Subjects and referrers, as the OCI's distribution spec 1.1 has them, and as oras and cosign lay them out.
import { createHash } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { copyImage, inspectImage, pull, push, readSignatureStorage } from 'overmount';
import { describe, expect, test } from 'vitest';
import { answer, collectWarnings, fakeRegistry, LOCAL, publishIndex, refuse } from '../../support/fake-registry.js';
import { archive, HOST, json, Layout, named, openRepo } from '../../support/images.js';
import { attachLayers, attachReferrer, serveReferrers, tagOf } from '../../support/signing/sigstore.js';
import { fails, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';
import { treeOf } from '../../support/tree.js';

const SPDX = 'application/spdx+json';
const ALL = { ...LOCAL, all: true };
const KEEP = { ...ALL, removeSignatures: false };
const at = ({ app }, tag = '1') => `docker://${app}:${tag}`;
const layers = [tar(file('a'))];
const listed = (registry, digest) => JSON.parse(registry.manifests.get(tagOf(digest)) ?? '{}').manifests;

function artifact(layout, text, { configType = 'application/vnd.oci.empty.v1+json', ...fields }) {
  const config = { ...layout.blob(json({})), mediaType: configType };
  const content = [{ ...layout.blob(Buffer.from(text)), mediaType: SPDX }];
  return layout.blob(json({ schemaVersion: 2, config, layers: content, ...fields }), 'manifest.v1+json');
}

function directoryOf(files) {
  return treeOf(Object.fromEntries(Object.entries(files).map(([path, bytes]) => [path, bytes.toString()])));
}

/** As `oras cp -r` writes it: index.json lists every manifest, and nothing but its content tells a referrer. */
function orasLayout() {
  const layout = new Layout();
  const image = layout.image({ layers });
  const index = layout.index([{ ...image, platform: HOST }]);
  const sbom = artifact(layout, 'sbom', { subject: image, artifactType: SPDX, annotations: { by: 'ann' } });
  const review = artifact(layout, 'review', { subject: sbom, configType: 'application/x.review' });
  const part = artifact(layout, 'part', { artifactType: SPDX });
  const group = layout.blob(json({ schemaVersion: 2, manifests: [part], subject: index }), 'index.v1+json');
  const note = artifact(layout, 'note', { subject: part, artifactType: 'application/x.note' });
  const lists = [
    [image, { ...sbom, artifactType: SPDX, annotations: { by: 'ann' } }],
    [sbom, { ...review, artifactType: 'application/x.review' }],
    [index, group],
    [part, { ...note, artifactType: 'application/x.note' }],
  ];
  const expectAllIn = (registry) => {
    expect(lists.map(([subject]) => listed(registry, subject.digest))).toEqual(lists.map(([, entry]) => [entry]));
    for (const text of ['sbom', 'review', 'part', 'note']) expect(registry.blobs.has(sha256(text))).toBe(true);
  };
  const files = layout.finish(sbom, image, named(index, '1'), review, part, group, note);
  return { files, image, index, sbom, expectAllIn };
}

describe('a layout that lists its referrers without tags', () => {
  test('gives them all to a registry, listed with their own types and annotations', async () => {
    const { files, index, expectAllIn } = orasLayout();
    for (const source of [`oci:${directoryOf(files)}:1`, `oci-archive:${tempFile(await archive(files))}`]) {
      const to = await fakeRegistry();
      expect((await copyImage(source, at(to), ALL)).digest).toBe(index.digest);
      expectAllIn(to);
      expect(to.requests(/^PUT/).at(-1).url).toBe('/v2/app/manifests/1');
    }
  });

  test('gives them to another layout on request, and otherwise warns', async () => {
    const [{ files, image, sbom, expectAllIn }, to, { warnings, options }] = [
      orasLayout(),
      await fakeRegistry(),
      collectWarnings(),
    ];
    const [source, folder] = [`oci:${directoryOf(files)}`, tempDir()];
    await copyImage(source, `oci:${folder}/kept`, { ...options, ...KEEP });
    await copyImage(`oci:${folder}/kept`, at(to), { ...options, all: true });
    await copyImage(source, `oci:${folder}/bare`, { ...options, removeSignatures: true });
    expectAllIn(to);
    expect(warnings).toEqual([]);
    // oras resolves a digest only through index.json.
    const { manifests } = JSON.parse(readFileSync(`${folder}/kept/index.json`));
    expect(manifests.map(({ digest }) => digest)).toEqual(expect.arrayContaining([image.digest, sbom.digest]));
    await copyImage(source, `oci:${folder}/plain`, options);
    await copyImage(source, `docker-archive:${folder}/docker.tar`, options);
    await copyImage(source, at(to, 'zstd'), { ...options, compression: 'zstd' });
    await copyImage(source, at(to, 'one'), options);
    const reasons = ['--keep-signatures', 'docker-archive holds no', 'the manifest changes', 'copy with --all'];
    expect(warnings).toEqual(reasons.map((text) => expect.stringMatching(new RegExp(`left behind.*${text}`))));
  });

  test('warns of one that cannot be read', async () => {
    const [{ files, sbom }, { warnings, options }] = [orasLayout(), collectWarnings()];
    const directory = directoryOf(files);
    rmSync(join(directory, 'blobs', sbom.digest.replace(':', '/')));
    await copyImage(`oci:${directory}:1`, at(await fakeRegistry()), { ...options, all: true });
    expect(warnings).toEqual([expect.stringContaining(`${sbom.digest} in index.json may be a referrer`)]);
  });

  test("is copied from although another image's manifest is over a limit", async () => {
    const layout = new Layout();
    const [image, large] = [layout.image({ layers }), artifact(layout, 'x', { padding: 'x'.repeat(5000) })];
    const source = `oci:${directoryOf(layout.finish(named(image, '1'), named(large, 'large')))}:1`;
    const options = { ...LOCAL, limits: { jsonBytes: 4000 } };
    expect((await copyImage(source, at(await fakeRegistry()), options)).digest).toBe(image.digest);
  });

  test('offers each unnamed image by the position that chooses it', async () => {
    const layout = new Layout();
    const images = [layout.image({ layers }), layout.image({ layers: [] })];
    const source = `oci:${directoryOf(layout.finish(artifact(layout, 'sbom', { subject: images[0] }), ...images))}`;
    await fails(inspectImage(source), 'AMBIGUOUS', 'it has "@1", "@2"');
    expect((await inspectImage(`${source}:@1`)).digest).toBe(images[0].digest);
  });

  test('stays readable for oras when a subject loses its name to its index', async () => {
    const [{ files, image }, directory] = [orasLayout(), tempDir()];
    await copyImage(`oci:${directoryOf(files)}`, `oci:${directory}:1`, { removeSignatures: true });
    await copyImage(`oci:${directoryOf(files)}`, `oci:${directory}:1`, KEEP);
    const { manifests } = JSON.parse(readFileSync(`${directory}/index.json`));
    expect(manifests.map(({ digest }) => digest)).toContain(image.digest);
  });

  test('gives one that it keeps under SHA-512', async () => {
    const [layout, directory] = [new Layout(), tempDir()];
    const image = layout.image({ layers });
    const sbom = artifact(layout, 'sbom', { subject: image });
    const { [`blobs/${sbom.digest.replace(':', '/')}`]: bytes, ...files } = layout.finish();
    const hex = createHash('sha512').update(bytes).digest('hex');
    const index = json({ schemaVersion: 2, manifests: [named(image, '1'), { ...sbom, digest: `sha512:${hex}` }] });
    const source = directoryOf({ ...files, 'index.json': index, [`blobs/sha512/${hex}`]: bytes });
    await copyImage(`oci:${source}:1`, `oci:${directory}:1`, KEEP);
    expect(readFileSync(`${directory}/blobs/sha512/${hex}`)).toEqual(bytes);
  });

  test('still offers a referrer by its position, or if it is alone', async () => {
    const { files, image, sbom } = orasLayout();
    expect((await inspectImage(`oci:${directoryOf(files)}:@0`)).digest).toBe(sbom.digest);
    const alone = { ...files, 'index.json': json({ schemaVersion: 2, manifests: [sbom] }) };
    const to = await fakeRegistry();
    await copyImage(`oci:${directoryOf(alone)}`, at(to), LOCAL);
    expect(listed(to, image.digest)).toMatchObject([sbom]);
  });
});

test('the signatures and attestations that `cosign save` writes go back to their tags', async () => {
  const [layout, to] = [new Layout(), await fakeRegistry()];
  const kind = (entry, name) => ({ ...entry, annotations: { kind: `dev.cosignproject.cosign/${name}` } });
  const [image, sigs, atts] = [layout.image({ layers }), artifact(layout, 'sig', {}), artifact(layout, 'att', {})];
  const files = layout.finish(kind(image, 'image'), kind(sigs, 'sigs'), kind(atts, 'atts'));
  await copyImage(`oci:${directoryOf(files)}`, at(to), LOCAL);
  const digestAt = (ending) => sha256(to.manifests.get(tagOf(image.digest, ending)));
  expect(['.sig', '.att'].map(digestAt)).toEqual([sigs.digest, atts.digest]);
});

test("the signature of an SBOM in cosign's tag is carried too", async () => {
  const [from, to] = [await fakeRegistry(), await fakeRegistry()];
  const sbom = attachLayers(from, from.image('1', layers).digest, [{ data: Buffer.from('sbom') }], '.sbom');
  const signature = attachLayers(from, sbom.digest, [{ data: Buffer.from('signature') }]);
  await copyImage(at(from), at(to), LOCAL);
  expect(sha256(to.manifests.get(tagOf(sbom.digest, '.sig')))).toBe(signature.digest);
});

test("two copies into one layout at once keep each other's referrers", async () => {
  const [sources, directory, to] = [[await fakeRegistry(), await fakeRegistry()], tempDir(), await fakeRegistry()];
  const [{ digest }] = sources.map((from) => from.image('1', layers));
  for (const from of sources) attachReferrer(from, digest, Buffer.from(from.host), SPDX);
  await Promise.all(sources.map((from) => copyImage(at(from), `oci:${directory}:1`, KEEP)));
  await copyImage(`oci:${directory}:1`, at(to), LOCAL);
  expect(listed(to, digest)).toHaveLength(2);
});

describe('a manifest that has a subject', () => {
  const subject = { mediaType: 'application/vnd.oci.image.manifest.v1+json', digest: sha256('other'), size: 5 };
  const edit = (manifest) => Object.assign(manifest, { subject });
  const CONFIG = 'application/vnd.oci.image.config.v1+json';

  test('is listed once under the fallback tag, whether it is copied, pushed, or part of an index', async () => {
    const [from, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual', keepBlobs: true })];
    const { digest } = from.image('1', layers, { edit });
    const entry = { ...subject, digest, size: from.manifests.get(digest).length };
    from.publish('index', (layout) => layout.index([entry]));
    const image = await pull(repo, `${from.app}:1`, LOCAL);
    for (const send of [
      (to) => copyImage(at(from), at(to), LOCAL),
      (to) => copyImage(at(from, 'index'), at(to), { ...ALL, removeSignatures: true }),
      (to) => push(repo, image, `${to.app}:1`, LOCAL),
    ]) {
      const to = await fakeRegistry();
      for (const _ of [1, 2]) await send(to);
      expect(listed(to, subject.digest)).toEqual([{ ...entry, artifactType: CONFIG }]);
    }
  });

  test('needs no such tag once the registry has answered with OCI-Subject', async () => {
    const [from, to] = [await fakeRegistry(), await fakeRegistry()];
    from.image('1', layers, { edit });
    to.on('PUT .*manifests', (_, response, next) => next(response.setHeader('oci-subject', subject.digest)));
    await copyImage(at(from), at(to), LOCAL);
    expect([to.manifests.has('1'), to.requests('referrers|sha256-')]).toEqual([true, []]);
  });

  test('gets no tag of its own if it cannot be listed', async () => {
    const [from, to] = [await fakeRegistry(), await fakeRegistry()];
    from.image('1', layers, { edit });
    to.image(tagOf(subject.digest), []);
    await fails(copyImage(at(from), at(to), LOCAL), 'NAME_IN_USE', 'should list referrers');
    expect(to.manifests.has('1')).toBe(false);
  });

  test('under SHA-512 is listed under a tag that is cut to length', async () => {
    const [from, to, hex] = [await fakeRegistry(), await fakeRegistry(), 'ab'.repeat(64)];
    from.image('1', layers, {
      edit: (each) => Object.assign(each, { subject: { ...subject, digest: `sha512:${hex}` } }),
    });
    await copyImage(at(from), at(to), LOCAL);
    expect(to.manifests.has(`sha512-${hex.slice(0, 64)}`)).toBe(true);
  });
});

test('every page of the referrers API is read, and a list that breaks off fails the copy', async () => {
  const [from, to] = [await fakeRegistry(), await fakeRegistry()];
  const { digest } = from.image('1', layers);
  const attached = ['a', 'b', 'c'].map((text) => attachReferrer(from, digest, Buffer.from(text), SPDX));
  serveReferrers(from.on('page=2', (_, response) => answer(response, 404), 1));
  await fails(copyImage(at(from), at(to), LOCAL), 'REGISTRY_REFUSED', 'breaks off');
  expect(to.manifests.has('1')).toBe(false);
  await copyImage(at(from), at(to), LOCAL);
  expect(listed(to, digest)).toMatchObject(attached);
});

test('referrers that are listed but missing count towards the limit of a copy', async () => {
  const layout = new Layout();
  const images = [layout.image({ layers }), layout.image({ layers: [] })];
  const lists = images.map(({ digest }) => {
    const missing = Array.from({ length: 600 }, (_, number) => ({ digest: sha256(`${digest} ${number}`), size: 2 }));
    const entries = missing.map((each) => ({ ...each, mediaType: SPDX }));
    return named(layout.index(entries), tagOf(digest));
  });
  const source = `oci:${directoryOf(layout.finish(named(layout.index(images), '1'), ...lists))}:1`;
  await fails(copyImage(source, `oci:${tempDir()}`, KEEP), 'LIMIT_EXCEEDED', '1024 referrers');
});

test('a copy that carries no signatures needs no readable registries.d', async () => {
  const [from, { warnings, options }] = [await fakeRegistry(), collectWarnings()];
  from.image('1', layers);
  const signatureStorage = () => readSignatureStorage({ directory: treeOf({ 'a.yaml': 'docker: [' }) });
  await copyImage(at(from), `oci:${tempDir()}`, { ...options, signatureStorage });
  expect(warnings).toEqual([expect.stringContaining('may have been left behind')]);
});

test('a copy to a file succeeds, with a warning, if the registry cannot say whether there are referrers', async () => {
  const [from, { warnings, options }] = [await fakeRegistry(), collectWarnings()];
  publishIndex(from, '1', [HOST.architecture]);
  from.on('referrers/', (_, response) => refuse(response, 500, 'UNKNOWN'));
  await copyImage(at(from), `oci:${tempDir()}`, options);
  expect(warnings).toEqual([expect.stringMatching(/may have been left behind.*500/)]);
});

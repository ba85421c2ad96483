// What the OCI image specification requires of a reader.
import { gzipSync } from 'node:zlib';
import { exportRootfs, load } from 'overmount';
import { expect, test } from 'vitest';
import { archive, configOf, HOST, hex, json, Layout, openRepo } from '../support/images.js';
import { fails, run, written } from '../support/system.js';
import { dir, file, opaque, tar, whiteout } from '../support/tar.js';

const a = tar(file('a', 'a'));
const JUNK = Buffer.from('<not json>');
const FOREIGN = { mediaType: 'application/xml', digest: `multihash+base58:Qm${'R'.repeat(44)}`, size: 1 };

async function loadEntries(entriesOf) {
  const layout = new Layout();
  const image = (options) => layout.image({ layers: [a], ...options });
  const entries = [entriesOf(image, layout)].flat();
  return load(await openRepo({ virtual: true }), await archive(layout.finish(...entries)));
}
const typed = (descriptor, mediaType) => ({ ...descriptor, mediaType });
const artifact = (layout, config) =>
  layout.blob(json({ schemaVersion: 2, artifactType: 'x/y', config, layers: [layout.blob(JUNK)] }), 'manifest.v1+json');
/** Moves a blob from its file into its descriptor. */
function embed(layout, descriptor, bytes = layout.files[`blobs/${descriptor.digest.replace(':', '/')}`]) {
  delete layout.files[`blobs/${descriptor.digest.replace(':', '/')}`];
  return Object.assign(descriptor, { data: bytes.toString('base64') });
}

test.each([
  ['an entry of an unknown type', (image, layout) => [typed(layout.blob(JUNK), 'application/xml'), image()]],
  ['the same, with no blob', (image) => [typed(new Layout().blob(JUNK), 'application/xml'), image()]],
  ['the same, with an unknown kind of digest', (image) => [FOREIGN, image()]],
  ['the same, in a nested index', (image, layout) => layout.index([typed(layout.blob(JUNK), 'x/y'), FOREIGN, image()])],
  ['a config of an unknown type', (image, layout) => [artifact(layout, typed(layout.blob(JUNK), 'x/y')), image()]],
  [
    'an artifact with the empty config',
    (image, layout) => [artifact(layout, typed(layout.blob(json({})), 'application/vnd.oci.empty.v1+json')), image()],
  ],
  ['an empty index', (image, layout) => [layout.index([]), image()]],
  ['indexes within indexes', (image, layout) => layout.index([layout.index([image()])])],
  [
    'unknown and empty annotations',
    (image) => ({ ...image(), annotations: { 'x.y': '', 'org.opencontainers.z': '1' } }),
  ],
  ['unknown fields', (image) => ({ ...image({ edit: (manifest) => Object.assign(manifest, { x: [1] }) }), y: {} })],
  ['a subject that is absent', (image) => image({ edit: (manifest) => Object.assign(manifest, { subject: FOREIGN }) })],
  ['platform features', (image) => ({ ...image(), platform: { ...HOST, features: ['x'], 'os.features': [] } })],
  ['a manifest in its descriptor', (image, layout) => embed(layout, image())],
  ['a config in its descriptor', (image, layout) => image({ edit: ({ config }) => embed(layout, config) })],
  ['a layer in its descriptor', (image, layout) => image({ edit: ({ layers }) => embed(layout, layers[0]) })],
  ...[
    'layer.v1.tar',
    'layer.v1.tar+gzip',
    'layer.nondistributable.v1.tar',
    'layer.nondistributable.v1.tar+gzip',
    'new',
  ].map((layerType) => [
    `a layer of the type ${layerType}`,
    (image) => image({ layerType, blobs: [layerType.endsWith('gzip') ? gzipSync(a) : a] }),
  ]),
])('%s is no error', async (_name, entriesOf) => {
  expect((await loadEntries(entriesOf)).map(({ id }) => id)).toEqual([hex(configOf([a]))]);
});

test('a config keeps its bytes, with fields that are unknown or null', async () => {
  const config = Buffer.from(
    ` ${configOf([a], { x: { y: 1 }, author: null, history: null, config: { Env: null, Z: 1 } })}\n`,
  );
  expect((await loadEntries((image) => image({ config })))[0].id).toBe(hex(config));
});

const otherRootfs = json({ ...JSON.parse(configOf([a])), rootfs: { type: 'x', diff_ids: [`sha256:${hex(a)}`] } });
const withConfig = (change) => (image) => image({ edit: ({ config }) => Object.assign(config, change(config)) });

test.each([
  ['an unknown rootfs.type', (image) => image({ config: otherRootfs }), 'INVALID_IMAGE', 'rootfs.type'],
  ['a later schema', (image) => image({ edit: (manifest) => manifest.schemaVersion++ }), 'UNSUPPORTED', 'schema 3'],
  ['a negative size', withConfig(() => ({ size: -1 })), 'INVALID_IMAGE', 'config.size'],
  ['a wrong size', withConfig(({ size }) => ({ size: size + 1 })), 'DIGEST_MISMATCH', 'bytes'],
  [
    'a digest in capitals',
    withConfig(() => ({ digest: `sha256:${'A'.repeat(64)}` })),
    'INVALID_IMAGE',
    'config.digest',
  ],
  ['a short digest', withConfig(() => ({ digest: 'sha256:abcd' })), 'INVALID_IMAGE', 'config.digest'],
  ['data that is not the blob', (image, layout) => embed(layout, image(), JUNK), 'DIGEST_MISMATCH', 'the manifest'],
])('%s is refused', (_name, entriesOf, code, message) => fails(loadEntries(entriesOf), code, message));

test('layers apply in order, and a whiteout hides itself and only what is beneath', async () => {
  const layers = [
    tar(
      file('gone'),
      file('again', 'old'),
      dir('d/'),
      file('d/old'),
      dir('was/'),
      file('was/child'),
      dir('kept/'),
      file('kept/f'),
    ),
    tar(
      whiteout('gone'),
      file('again', 'new'),
      whiteout('again'),
      dir('d/'),
      file('d/new'),
      opaque('d'),
      file('was'),
      dir('kept/', { mode: 0o700 }),
    ),
  ];
  const [loaded] = await loadEntries((image) => image({ layers }));
  const input = await written((stream) => exportRootfs(loaded, stream));
  const names = run('tar', ['-t'], { input })
    .split('\n')
    .map((name) => name.replace(/^\.\//, ''))
    .filter(Boolean);
  expect(names.sort()).toEqual(['again', 'd/', 'd/new', 'kept/', 'kept/f', 'was']);
  expect([run('tar', ['-xO'], { input }), run('tar', ['-tv'], { input })]).toEqual([
    'new',
    expect.stringMatching(/^drwx------ .*kept\/$/m),
  ]);
});

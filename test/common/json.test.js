import { copyImage, inspectImage, load, pull } from 'overmount';
import { describe, expect, test } from 'vitest';
import { parseJson } from '../../dist/common/json.js';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { archive, configOf, listStore, loadLayers, openRepo } from '../support/images.js';
import { fails, tempDir } from '../support/system.js';
import { file, tar } from '../support/tar.js';

const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);
const parse = (text) => parseJson(Buffer.from(text), 'the text', 'INVALID_IMAGE');

test('JSON is read up to its limits, and refused past them', () => {
  expect(JSON.stringify(parse(nested(256)))).toBe(nested(256));
  expect(() => parse(nested(257))).toThrow('the text is nested more than 256 levels deep');
  expect(parse(`[${'0,'.repeat(499_999)}0]`)).toHaveLength(500_000);
  expect(() => parse(`[${'0,'.repeat(500_000)}0]`)).toThrow('the text has more than 500000 JSON values');
});

test('brackets inside strings do not count, and cannot hide those outside', () => {
  const value = ['\\', `"${'['.repeat(300)}`];
  expect(parse(JSON.stringify(value))).toEqual(value);
  expect(() => parse(`[${JSON.stringify(']'.repeat(300))},"\\\\",${nested(256)}]`)).toThrow('nested');
  expect(() => parseJson(Buffer.from(`\ufeff${nested(257)}`, 'utf16le'), 'it', 'INVALID_IMAGE')).toThrow('nested');
});

describe.each([
  ['nested deeply', nested(100_000), /nested more than 256 levels/],
  ['made of countless lists', `[${'[],'.repeat(300_000)}[]]`, /more than 500000 JSON values/],
])('a document that is %s', (_, hostile, reason) => {
  const layers = [tar(file('f'))];
  const config = Buffer.from(`${configOf(layers)}`.replace(/}$/, `,"extra":${hostile}}`));

  test.each(['config', 'manifest'])('is refused as a %s in a registry', async (kind) => {
    const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
    registry.image('1', layers, { config });
    if (kind === 'manifest') registry.manifests.set('1', Buffer.from(`{"schemaVersion":2,"layers":${hostile}}`));
    const [name, before] = [`${registry.app}:1`, listStore(repo)];
    await fails(pull(repo, name, LOCAL), 'LIMIT_EXCEEDED', reason);
    await fails(inspectImage(`docker://${name}`, LOCAL), 'LIMIT_EXCEEDED', reason);
    // A copy passes the config on unread.
    if (kind === 'manifest')
      await fails(copyImage(`docker://${name}`, `oci:${tempDir()}/out`, { source: LOCAL }), 'LIMIT_EXCEEDED', reason);
    expect(listStore(repo)).toEqual(before);
  });

  test('is refused in an archive', async () => {
    const manifest = JSON.stringify([{ Config: 'config.json', Layers: ['a/layer.tar'] }]);
    const files = { 'manifest.json': manifest, 'config.json': config, 'a/layer.tar': layers[0] };
    await fails(load(await openRepo({ driver: 'virtual' }), await archive(files)), 'LIMIT_EXCEEDED', reason);
  });
});

test('no image is made with a config that could not be loaded again, but metadata may be as deep as it likes', async () => {
  const repo = await openRepo({ driver: 'virtual' });
  const [image, deep] = [await loadLayers(repo, [tar(file('f'))]), JSON.parse(nested(300))];
  await fails(repo.newImage(image.layerId, { config: { extra: { deep } } }), 'LIMIT_EXCEEDED', /the config is nested/);
  await image.metadata.set(deep);
  expect(await image.metadata.get()).toEqual(deep);
});

test('an unknown rootfs.type is refused in a Docker archive too, and a missing one is accepted', async () => {
  const [repo, layer] = [await openRepo({ driver: 'virtual' }), tar(file('f'))];
  const manifest = JSON.stringify([{ Config: 'config.json', Layers: ['a/layer.tar'] }]);
  const withType = (type) =>
    archive({
      'manifest.json': manifest,
      'config.json': `${configOf([layer])}`.replace('"type":"layers",', type),
      'a/layer.tar': layer,
    });
  await fails(load(repo, await withType('"type":"nonsense",')), 'INVALID_IMAGE', /rootfs\.type/);
  expect(await load(repo, await withType(''))).toHaveLength(1);
});

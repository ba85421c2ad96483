// Which image a name stands for, when the repository has another platform's under it.
import { join } from 'node:path';
import { build, pull } from 'overmount';
import { expect, test } from 'vitest';
import { contextOf, testBuilder } from '../support/build.js';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import { fails, needs, tempDir } from '../support/system.js';

needs('mount', 'busybox');

const BY_PLATFORM = 'FROM scratch\nARG TARGETPLATFORM\nCOPY <<E /platform\n$TARGETPLATFORM\nE';
const HOST = `linux/${process.arch === 'x64' ? 'amd64' : process.arch}`;

/** A registry and a layout with an image for each platform, which says in a file what it is for. */
async function published(platforms) {
  const [registry, layout, { repo, make }] = [await fakeRegistry(), join(tempDir(), 'layout'), await testBuilder()];
  const name = `${registry.app}:1`;
  const outputs = [{ type: 'oci-dir', destination: layout }];
  await build(await openRepo(), { ...LOCAL, context: contextOf(BY_PLATFORM), name, platforms, push: true, outputs });
  const seen = async (text, more) =>
    (await make(text, { ...LOCAL, pull: 'missing', ...more })).tree.platform.content.trim();
  return { registry, layout, repo, name, seen };
}

test('each platform gets its own base, variant included, and is not pulled twice', async () => {
  const { repo, name, layout, seen } = await published([HOST, 'linux/arm/v6', 'linux/arm/v7']);
  const copy = (from) => `FROM scratch\nCOPY --from=${from} /platform /`;
  expect(await seen(`FROM ${name}`, { platform: 'linux/arm/v6' })).toBe('linux/arm/v6');
  await fails(seen(`FROM ${name}`, { pull: 'never' }), 'NOT_FOUND', 'that name is for linux/arm/v6');
  expect(await seen(copy(name))).toBe(HOST);
  const { id } = await repo.images.get(name);
  expect(await seen(`FROM --platform=linux/arm/v7 ${name}`)).toBe('linux/arm/v7');
  for (const platform of ['linux/arm/v6', 'linux/arm/v7', undefined]) {
    for (const source of [`docker-image://${name}`, `oci-layout://${layout}`])
      expect(await seen(copy('n'), { pull: 'never', platform, contexts: { n: source } })).toBe(platform ?? HOST);
  }
  expect((await repo.images.get(name)).id).toBe(id);
});

test('an older variant under the name does not serve where the registry has the wanted one', async () => {
  const { repo, name, seen } = await published(['linux/arm/v6', 'linux/arm/v7']);
  await pull(repo, name, { ...LOCAL, platform: 'linux/arm/v6' });
  expect(await seen(`FROM ${name}`, { platform: 'linux/arm' })).toBe('linux/arm/v7');
  await fails(seen(`FROM ${name}`), 'PLATFORM_NOT_FOUND');
});

test('an image that was built here for another platform keeps its name, and is not the base', {
  tags: ['slow'],
}, async () => {
  const { repo, name, seen } = await published([HOST]);
  await seen(BY_PLATFORM, { platform: 's390x', name });
  const { id } = await repo.images.get(name);
  expect([await seen(`FROM ${name}`), (await repo.images.get(name)).id]).toEqual([HOST, id]);
});

test('the only image of a name is taken with a warning, unless another platform is asked for', {
  tags: ['slow'],
}, async () => {
  const [{ name, seen }, warnings] = [await published(['linux/s390x']), []];
  for (const policy of ['missing', 'never'])
    expect(await seen(`FROM ${name}`, { pull: policy, onWarning: (text) => warnings.push(text) })).toBe('linux/s390x');
  expect(warnings).toEqual(Array(2).fill(`"${name}" is for linux/s390x, not ${HOST}`));
  await fails(seen(`FROM ${name}`, { platform: HOST }), 'PLATFORM_NOT_FOUND');
});

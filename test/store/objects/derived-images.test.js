import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { configChanges, importRootfs, load } from 'overmount';
import { expect, test } from 'vitest';
import { archive, configOf, dockerFiles, loadLayers, openRepo } from '../../support/images.js';
import { exported } from '../../support/stack.js';
import { dir, file, link, tar, whiteout } from '../../support/tar.js';

const LAYERS = [
  tar(dir('etc'), file('etc/a', 'a', { uid: 7 }), link('etc/twin', 'etc/a'), file('etc/b', 'b'), file('secret', 's')),
  tar(whiteout('secret'), file('c', 'c')),
];

test.for([
  ['overlay', {}],
  ['erofs', {}],
  ['vfs', {}],
  ['overlay', { uidMap: [{ containerId: 0, hostId: 100_000, size: 65_536 }] }],
])('a squashed commit on %s with %j is one layer with the same files', async ([driver, options]) => {
  const repo = await openRepo({ driver });
  const container = await repo.containers.create(await loadLayers(repo, LAYERS), options);
  const mount = await container.mount();
  rmSync(join(mount.path, 'etc/b'));
  if (!options.uidMap) writeFileSync(join(mount.path, 'new'), 'new');
  chmodSync(mount.path, 0o750);
  await mount.close();
  const [plain, squashed] = [await container.commit(), await container.commit({ squash: true, message: 'flat' })];
  expect(await exported(squashed)).toEqual(await exported(plain));
  expect((await squashed.changes()).map(({ kind }) => kind)).not.toContain('deleted');
  expect(await squashed.history()).toMatchObject([{ comment: 'flat', layerId: squashed.layerId }]);
  expect(await squashed.layers()).toHaveLength(1);
});

test('history pairs steps with layers, and makes up for a config that has too few', async () => {
  const repo = await openRepo();
  const history = [{ created_by: 'ADD', author: 7 }, 'junk', { created_by: 'ENV', empty_layer: true }];
  const [image] = await load(
    repo,
    await archive(dockerFiles({ layers: LAYERS, config: configOf(LAYERS, { history }) })),
  );
  const [bottom, top] = await image.layers();
  expect(await image.history()).toEqual([
    { createdBy: 'ADD', layerId: bottom.id, size: LAYERS[0].length },
    { createdBy: 'ENV', size: 0 },
    { layerId: top.id, size: LAYERS[1].length },
  ]);
  expect(await image.changes()).toEqual([
    { kind: 'added', path: '/c' },
    { kind: 'deleted', path: '/secret' },
  ]);
  expect(await image.changes({ since: top })).toEqual([]);
  const empty = await loadLayers(repo, []);
  expect([await empty.changes(), await empty.history()]).toEqual([[], []]);
  await expect(empty.changes({ since: top })).rejects.toMatchObject({ code: 'INVALID_LAYER' });
});

test('configChanges gives only what the instructions change, in either spelling', async () => {
  const base = {
    env: ['PATH=/bin', 'A=1'],
    cmd: ['sh'],
    user: 'me',
    created: '2001-01-01T00:00:00Z',
    labels: { a: 'b' },
  };
  expect(await configChanges([], base)).toEqual({});
  expect(await configChanges(['ENV B=$A', 'label=c="d e"', 'EXPOSE 80', 'CMD=/bin/bash'], base)).toStrictEqual({
    env: ['PATH=/bin', 'A=1', 'B=1'],
    labels: { a: 'b', c: 'd e' },
    exposedPorts: { '80/tcp': {} },
    cmd: ['/bin/sh', '-c', '/bin/bash'],
  });
  expect(await configChanges(['ENTRYPOINT ["a"]'], base)).toStrictEqual({ entrypoint: ['a'], cmd: undefined });
  const repo = await openRepo();
  const image = await importRootfs(repo, LAYERS[0], { config: await configChanges(['HEALTHCHECK NONE', 'USER 7']) });
  expect(JSON.parse(await image.rawConfig()).config).toEqual({ User: '7', Healthcheck: { Test: ['NONE'] } });
});

test.for([
  ['RUN true', /the change "RUN true": "RUN" cannot change a config; use one of CMD, /],
  ['', /it is empty/],
  ['EXPOSE http', /"http" is not a port/],
  ['ENV A', /ENV takes NAME=VALUE/],
])('the change %j is refused', async ([text, message]) => {
  await expect(configChanges([text])).rejects.toThrow(message);
});

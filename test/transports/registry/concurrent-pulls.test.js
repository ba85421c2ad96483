import { gc, pull } from 'overmount';
import { expect, test } from 'vitest';
import { launch } from '../../support/cli.js';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { openRepo } from '../../support/images.js';
import { ID, layers, stalledPull } from '../../support/stalled-pull.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails } from '../../support/system.js';

const waitFor = (read) => expect.poll(read, { timeout: 60_000 });

test('two processes fetch each layer once, and gc takes nothing from them', async () => {
  const { registry, gate, reached, fetches, argv, repo } = await stalledPull();
  const both = [launch(argv('pull', registry.app)), launch(argv('pull', registry.app))];
  await reached;
  await waitFor(() => registry.requests(ID).length).toBe(2);
  await waitFor(async () => (await repo.layers.list()).length).toBe(1);
  expect((await gc(repo)).layers).toEqual([]);
  gate.open();
  for (const { ended } of both) expect(await ended).toMatchObject({ status: 0, stdout: `${ID}\n`, stderr: '' });
  expect(fetches()).toEqual([1, 1, 1]);
  await checkedState(repo.path);
  await expectIdle(repo);
});

test('a process that waits for a layer takes over when its fetcher is killed', async () => {
  const { registry, reached, argv, repo } = await stalledPull();
  const first = launch(argv('pull', registry.app));
  await reached;
  const second = pull(repo, registry.app, LOCAL);
  await waitFor(() => registry.requests(ID).length).toBe(2);
  first.kill('SIGKILL');
  expect((await second).id).toBe(ID);
  await gc(repo);
  await checkedState(repo.path);
  await expectIdle(repo);
});

test('a pull goes on with the connection of one that has been aborted', async () => {
  const { registry, gate, reached, fetches, repo } = await stalledPull();
  const [abort, seen] = [new AbortController(), new Set()];
  const first = pull(repo, registry.app, { ...LOCAL, signal: abort.signal });
  await reached;
  const second = pull(repo, registry.app, { ...LOCAL, onProgress: ({ id }) => seen.add(id) });
  await waitFor(() => seen.size).toBe(3);
  abort.abort();
  await fails(first, 'ABORTED');
  gate.open();
  expect([(await second).id, fetches()]).toEqual([ID, [1, 1, 1]]);
  await expectIdle(repo);
});

test('no tar is fetched twice: not on another parent, and not twice in one image', async () => {
  const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  const orders = [
    [0, 1, 0],
    [1, 0, 2],
    [2, 1],
  ].map((order) => order.map((at) => layers[at]));
  for (const [tag, each] of orders.entries()) registry.image(`${tag}`, each);
  await Promise.all([0, 1].map((tag) => pull(repo, `${registry.app}:${tag}`, LOCAL)));
  await pull(repo, `${registry.app}:2`, LOCAL);
  // Three configs and three layers.
  expect([registry.requests('blobs').length, (await checkedState(repo.path)).layers.length]).toEqual([6, 8]);
});

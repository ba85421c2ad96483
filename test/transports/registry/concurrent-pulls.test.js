// Pulls that run at the same time, and need the same layers.
import { randomBytes } from 'node:crypto';
import { gc, pull, Repository } from 'overmount';
import { expect, test } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { cutShort, fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { configOf, hex, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a', 'base')), tar(file('b', randomBytes(200_000))), tar(file('c', 'top'))];
const ID = hex(configOf(layers));

/** The middle layer stops halfway until `open` is called. */
async function setUp() {
  const registry = await fakeRegistry();
  const { blobs } = registry.image('latest', layers);
  const gate = {};
  const reached = new Promise((resolve) => {
    const halfway = (_, response) => {
      cutShort(response, blobs[1], 100_000, { stall: true });
      gate.open = () => response.end(blobs[1].subarray(100_000));
      resolve();
    };
    registry.on(sha256(blobs[1]), halfway, 1);
  });
  const cli = command('--driver', 'virtual');
  const argv = (...words) => [...cli.argv, ...words, '--tls-verify=false'];
  const fetches = () => blobs.map((blob) => registry.requests(`GET .*${sha256(blob)}`).length);
  return {
    registry,
    blobs,
    gate,
    reached,
    fetches,
    argv,
    repo: await Repository.open(cli.root, { driver: 'virtual' }),
  };
}

const waitFor = (read) => expect.poll(read, { timeout: 60_000 });

test('two processes fetch each layer once, and gc takes nothing from them', async () => {
  const { registry, gate, reached, fetches, argv, repo } = await setUp();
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
  const { registry, reached, argv, repo } = await setUp();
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
  const { registry, gate, reached, fetches, repo } = await setUp();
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

import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { buildCacheUsage, gc, pruneBuildCache, setBuildCacheLimits, wipe } from 'overmount';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { isCachedStep } from '../../../dist/store/records/step-cache.js';
import { BASE, contextOf, FROM, testBuilder } from '../../support/build.js';
import { command } from '../../support/cli.js';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { needs, run, tempDir } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';

needs('mount', 'runc', 'busybox');

const STAGES = `FROM ${BASE} AS one\nCOPY a /\nRUN --mount=type=cache,target=/c cat /proc/sys/kernel/random/uuid > /b\n${FROM}COPY --from=one /b /\nCOPY c /`;
const MB = 1_000_000;
const DAY = 86_400_000;

/** A `testBuilder` whose `again` gives the image, and the steps that were carried out. */
async function tracing() {
  const shop = await testBuilder();
  async function again(context, options) {
    const ran = [];
    const onStep = ({ instruction, cached }) =>
      cached ? ran.pop() : /^(RUN|COPY)/.test(instruction) && ran.push(instruction.slice(0, 6));
    return { ...(await shop.attempt(context, { layers: true, onStep, ...options })), ran };
  }
  return { ...shop, again };
}

/** A build that leaves a megabyte which only the cache keeps. */
const bulky = (name) =>
  contextOf(`FROM scratch AS one\nCOPY ${name} /\nFROM scratch\nCOPY --from=one /none* /`, { [name]: randomBytes(MB) });

test("gc keeps an earlier stage's steps, and a prune removes them and leaves the image", async () => {
  const { repo, again } = await tracing();
  const context = contextOf(STAGES, { a: 'a', c: 'c' });
  const { image } = await again(context, { name: 'app' });
  expect([(await gc(repo)).errors, (await again(context)).ran]).toEqual([[], []]);
  expect(await buildCacheUsage(repo)).toMatchObject({ layers: [{}, {}], mounts: [{ id: '/c' }] });
  expect(await pruneBuildCache(repo)).toMatchObject({ mounts: 1 });
  expect(await buildCacheUsage(repo)).toMatchObject({ steps: 0, layers: [], mounts: [] });
  expect([(await image.layers()).length, (await again(context)).ran.length]).toEqual([3, 4]);
  await checkedState(repo.path);
  await wipe(repo);
  expect(await buildCacheUsage(repo)).toMatchObject({ steps: 0, mounts: [] });
});

test('what was used least recently goes first, after a build and in gc', async () => {
  const { repo, again } = await tracing();
  const [a, b, c] = ['a', 'b', 'c'].map(bulky);
  expect(await setBuildCacheLimits(repo, { maxSize: 2.5 * MB })).toEqual({ maxSize: 2.5 * MB, maxAge: 30 * DAY });
  for (const context of [a, b, a, c]) await again(context);
  expect([(await again(c)).ran, (await again(a)).ran, (await buildCacheUsage(repo)).layers.length]).toEqual([
    [],
    [],
    2,
  ]);
  await setBuildCacheLimits(repo, { maxSize: 1.5 * MB });
  expect([(await gc(repo)).layers.length, (await again(a)).ran, (await again(c)).ran]).toEqual([1, [], ['COPY c']]);
});

test('what has gone unused for too long goes, cache mounts too', { tags: ['slow'] }, async () => {
  const { repo, again } = await tracing();
  await again(contextOf(STAGES, { a: 'a', c: 'c' }));
  const leftAfter = async (days) => {
    const spy = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + days * DAY);
    await gc(repo).finally(() => spy.mockRestore());
    const { steps, layers, mounts } = await buildCacheUsage(repo);
    return [steps, layers.length, mounts.length];
  };
  expect([await leftAfter(29), await leftAfter(31)]).toEqual([
    [4, 2, 1],
    [0, 0, 0],
  ]);
});

test('df shows the cache, and the command limits and prunes it', { tags: ['slow'] }, () => {
  const cli = command();
  for (const name of ['a', 'b']) cli.ok('build', '-q', '--layers', bulky(name));
  const row = () => JSON.parse(cli.ok('df', '--json')).find(({ type }) => type === 'build cache');
  expect([
    Math.floor(row().reclaimable / MB),
    cli.ok('builder', 'limit', '--max-age', '36h', '--max-size', 'none'),
  ]).toEqual([2, 'Limits: size none, age 36h']);
  expect(cli.ok('builder', 'prune', '--keep-storage', '1.5M')).toMatch(/Steps removed: 1\./);
  expect(cli.ok('builder', 'du')).toMatch(/^TYPE.*\nlayer.*\nSteps: .*age 36h$/s);
  cli.ok('builder', 'prune', '-af');
  expect(row()).toBeUndefined();
});

test('stages that begin alike carry out a step once, and a label does not spoil the steps after it', async () => {
  const { again } = await tracing();
  const text = (label) =>
    `FROM ${BASE} AS a\nLABEL v=${label}\nRUN touch /1\nFROM ${BASE} AS b\nRUN touch /1\nCOPY --from=a /1 /2`;
  expect([(await again(contextOf(text(1)))).ran, (await again(contextOf(text(2)))).ran]).toEqual([
    ['RUN to', 'COPY -'],
    [],
  ]);
});

test('noCacheStages carries out the steps of those stages alone', async () => {
  const { make } = await testBuilder();
  const step = (name) => `RUN cat /proc/sys/kernel/random/uuid > /${name}`;
  const text = `FROM ${BASE} AS a\n${step('a')}\nFROM a AS b\n${step('b')}`;
  const [first, second] = [
    await make(text, { layers: true }),
    await make(text, { layers: true, noCacheStages: ['B'] }),
  ];
  expect(['a', 'b'].map((name) => first.tree[name].content === second.tree[name].content)).toEqual([true, false]);
});

describe("a context's file", () => {
  const bytesRead = () => Number(/rchar: (\d+)/.exec(readFileSync('/proc/self/io', 'utf8'))[1]);
  const stampsIn = (repo) => run('sh', ['-c', 'cat "$0"/build-cache/contexts/* 2> /dev/null; true', repo.path]);

  test('is not read again while it is unchanged, and an edit that restores its size and time is noticed', async () => {
    const { again } = await tracing();
    const context = contextOf('FROM scratch\nCOPY a /', { a: Buffer.alloc(8 * MB, 1) });
    utimesSync(join(context, 'a'), 5, 5);
    await setTimeout(150);
    await again(context);
    const before = bytesRead();
    expect([(await again(context)).ran, bytesRead() - before < MB]).toEqual([[], true]);
    writeFileSync(join(context, 'a'), 'x', { flag: 'r+' });
    utimesSync(join(context, 'a'), 5, 5);
    expect((await again(context)).ran).toEqual(['COPY a']);
  });

  test('is not remembered while another edit could still have the same time', async () => {
    const { repo, again } = await tracing();
    const context = contextOf('FROM scratch\nCOPY a /', { a: 'a' });
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Math.ceil(statSync(join(context, 'a')).ctimeMs) + 10);
    onTestFinished(() => clock.mockRestore());
    await again(context);
    expect(stampsIn(repo)).toBe('');
    clock.mockReturnValue(Date.now() + 5000);
    await again(context);
    expect(Object.keys(JSON.parse(stampsIn(repo)))).toHaveLength(1);
  });

  test('counts as what was copied, if it is edited after the lookup', async () => {
    const { make } = await testBuilder();
    const context = contextOf('FROM scratch\nCOPY a /', { a: '1' });
    const copied = async (content, onStep) => {
      writeFileSync(join(context, 'a'), content);
      return (await make('', { context, layers: true, onStep })).tree.a.content;
    };
    const edit = ({ number }) => number === 2 && writeFileSync(join(context, 'a'), '3');
    expect([await copied('1'), await copied('2', edit), await copied('2')]).toEqual(['1', '3', '2']);
  });
});

testEach(['directory', 'registry'], (kind) => tagIf(kind !== 'directory', 'slow'))(
  'a fresh repository starts warm from a %s, and passes the cache on',
  async (kind) => {
    const location =
      kind === 'directory'
        ? { directory: join(tempDir(), 'cache') }
        : { reference: `${(await fakeRegistry()).host}/cache:1` };
    const warnings = [];
    const options = {
      ...LOCAL,
      layers: undefined,
      cacheFrom: [location],
      cacheTo: [location],
      onWarning: (text) => warnings.push(text),
    };
    const onFresh = async (files, text = STAGES) => {
      const { repo, again } = await tracing();
      const { image, ran } = await again(contextOf(text, files), options);
      expect([(await repo.images.list()).length, (await gc(repo)).errors]).toEqual([2, []]);
      await expectIdle(repo);
      return { id: image.id, ran };
    };
    const first = await onFresh({ a: 'a', c: 'c' });
    expect(await onFresh({ a: 'a', c: 'c' })).toEqual({ id: first.id, ran: [] });
    expect((await onFresh({ a: 'a', c: 'edited' })).ran).toEqual(['COPY c']);
    expect([first.ran.length, warnings]).toEqual([4, [expect.stringContaining('is not used')]]);
  },
);

test('a damaged cache is a warning, and the steps are carried out', { tags: ['slow'] }, async () => {
  const [directory, context, warnings] = [tempDir(), bulky('a'), []];
  await (await tracing()).again(context, { cacheTo: [{ directory }] });
  const blobs = readdirSync(join(directory, 'blobs/sha256')).map((name) => join(directory, 'blobs/sha256', name));
  writeFileSync(
    blobs.find((path) => statSync(path).size > MB),
    'damage',
    { flag: 'r+' },
  );
  const { ran } = await (await tracing()).again(context, {
    cacheFrom: [{ directory }],
    onWarning: (text) => warnings.push(text),
  });
  expect([ran, warnings]).toEqual([['COPY a'], [expect.stringContaining('is not used')]]);
});

test.each(['overlay', 'virtual'])('a change to any one file of a stage counts for its readers (%s)', async (driver) => {
  const { attempt } = await testBuilder({ driver });
  const text = 'FROM scratch AS one\nCOPY a b /\nFROM scratch\nCOPY --from=one / /';
  const contentOf = async (a) => {
    const destination = tempDir();
    await attempt(contextOf(text, { a, b: 'same' }), { layers: true, outputs: [{ type: 'local', destination }] });
    return readFileSync(join(destination, 'a'), 'utf8');
  };
  expect([await contentOf('old'), await contentOf('new')]).toEqual(['old', 'new']);
});

test("a shared cache's step cannot ask for more files than a step has keys", () => {
  const id = 'a'.repeat(64);
  const withKeys = (count) => isCachedStep({ layer: id, created: '2020-01-01T00:00:00Z', keys: Array(count).fill(id) });
  expect([withKeys(2), withKeys(3)]).toEqual([true, false]);
});

// A pull's name, origin and signatures arrive in one change, or not at all.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { check, pull } from 'overmount';
import { describe, expect, test } from 'vitest';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { loadLayers, openRepoAt } from '../../support/images.js';
import { attachLayers, byKey, claim, cosignLayer, newKey, requiring } from '../../support/signing/sigstore.js';
import { beforeEachStep } from '../../support/steps.js';
import { memoryDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

const layers = [tar(file('f', 'content'))];

describe.each([
  ['a new image', async () => {}],
  ['an image that the repository has under another name', (repo) => loadLayers(repo, layers, ['other:1'])],
])('a pull of %s', (_, prepare) => {
  async function setUp() {
    const [registry, key, base] = [await fakeRegistry(), newKey(), memoryDir()];
    const [name, { digest }] = [`${registry.app}:1`, registry.image('1', layers)];
    attachLayers(registry, digest, [cosignLayer(key, claim(digest, name))]);
    const options = { ...LOCAL, policy: requiring(byKey(key)) };
    let count = 0;
    async function fresh() {
      const repo = await openRepoAt(join(base, `${count++}`), { driver: 'virtual', keepBlobs: true });
      await prepare(repo);
      return repo;
    }
    return { name, options, fresh };
  }

  test('aborted at any step, has its name exactly if it succeeds', async () => {
    const { name, options, fresh } = await setUp();
    const outcomes = new Set();
    for (let fatal = 1, reached = true; reached; fatal++) {
      const [repo, abort] = [await fresh(), new AbortController()];
      let step = 0;
      const stop = beforeEachStep(() => ++step === fatal && abort.abort());
      const outcome = await pull(repo, name, { ...options, signal: abort.signal })
        .then(
          () => 'done',
          (error) => error.code,
        )
        .finally(stop);
      reached = abort.signal.aborted;
      expect(outcome, `at step ${fatal}`).toBe((await repo.images.find(name)) ? 'done' : 'ABORTED');
      outcomes.add(outcome);
    }
    expect([...outcomes]).toEqual(['ABORTED', 'done']);
  });

  test('has its origin, signatures and kept blob before it has its name', async () => {
    const { name, options, fresh } = await setUp();
    const repo = await fresh();
    const list = (...path) => (existsSync(join(repo.path, ...path)) ? readdirSync(join(repo.path, ...path)) : []);
    const countNames = () => readdirSync(join(repo.path, 'names'), { recursive: true }).length;
    const [before, seen] = [countNames(), []];
    const stop = beforeEachStep(() => {
      const [[image], [layer]] = [list('images'), list('layers')];
      if (countNames() === before) return;
      const parts = [list('images', image, 'signatures'), list('layers', layer, 'kept')].map(({ length }) => length);
      seen.push([list('images', image).includes('origins.json'), ...parts]);
    });
    const image = await pull(repo, name, options).finally(stop);
    expect(seen[0]).toEqual([true, 1, 1]);
    expect([(await image.signatures()).length, (await check(repo)).ok]).toEqual([1, true]);
  });
});

import { mkdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { exportRootfs, OvermountError } from 'overmount';
import { applyLayer, extract } from 'overmount/archive';
import { expect } from 'vitest';
import { entries, settings } from '../support/arbitrary.js';
import { DRIVERS, openRepo } from '../support/images.js';
import { needs, tempDir, written } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import { tar } from '../support/tar.js';
import { snapshot } from '../support/tree.js';

needs('mount');

const refusal = (error) => (error instanceof OvermountError ? error : Promise.reject(error));

const TITLE = 'every driver shows the tree that applyLayer makes, and gives each tar back byte for byte (%i stacks)';

testEach([10, 60], (runs) => ['pool', ...tagIf(runs > 10, 'slow')])(TITLE, async (runs) => {
  const search = settings(runs);
  const base = tempDir();
  const repos = Object.fromEntries(
    await Promise.all(DRIVERS.map(async (driver) => [driver, await openRepo({ driver })])),
  );
  const counts = { directories: 0, accepted: 0, refused: 0 };

  async function applyAll(layers) {
    const directory = join(base, `${counts.directories++}`);
    mkdirSync(directory, 0o755);
    utimesSync(directory, 0, 0);
    for (const layer of layers) await applyLayer(layer, directory);
    return snapshot(directory);
  }

  async function treeOf(repo, layer) {
    const directory = join(base, `${counts.directories++}`);
    const image = await repo.newImage(layer);
    await extract(await written((stream) => exportRootfs(image, stream)), directory, { preserve: true });
    if (repo.isVirtual()) return snapshot(directory);
    const mount = await image.mount();
    const tree = snapshot(mount.path);
    await mount.close();
    expect(snapshot(directory)).toEqual(tree);
    return tree;
  }

  await fc.assert(
    fc.asyncProperty(fc.array(entries, { minLength: 2, maxLength: 5 }), async (stack) => {
      const accepted = [];
      const tops = {};
      for (const bytes of stack.map((layer) => tar(layer))) {
        // A layer that one form refuses, all must refuse for the same entry. The stack goes on without it.
        const expected = await applyAll([...accepted, bytes]).catch(refusal);
        for (const [driver, repo] of Object.entries(repos)) {
          const layer = await repo
            .createLayerFromAsset(bytes, { parent: tops[driver], overwrite: true })
            .catch(refusal);
          if (expected instanceof Error || layer instanceof Error) {
            expect([layer.code, layer.entry], layer.message).toEqual([expected.code, expected.entry]);
            continue;
          }
          tops[driver] = layer;
          expect(await treeOf(repo, layer), driver).toEqual(expected);
          expect((await written((stream) => layer.pack(stream))).equals(bytes), driver).toBe(true);
        }
        if (!(expected instanceof Error)) accepted.push(bytes);
        counts[expected instanceof Error ? 'refused' : 'accepted']++;
      }
    }),
    search,
  );
  expect(counts.accepted).toBeGreaterThan(search.numRuns);
  expect(counts.refused).toBeGreaterThan(0);
});

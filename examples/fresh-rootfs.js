// A vitest fixture that gives each test a root filesystem of its own. The image is loaded once, and nothing is copied.
//
//   const test = testWithRootfs('image.tar');
//   test('it writes a log', ({ rootfs }) => { ... });
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { load, Repository, wipe } from 'overmount';
import { afterAll, beforeAll, test } from 'vitest';

/** Call it at the top of a test file. `archive` is any source that `load` takes. */
export function testWithRootfs(archive) {
  let repo;
  let image;
  beforeAll(async () => {
    repo = await Repository.open(await mkdtemp(join(tmpdir(), 'rootfs-')), { sync: false });
    [image] = await load(repo, archive);
  });
  afterAll(async () => {
    await wipe(repo);
    await repo.close();
    await rm(repo.path, { recursive: true });
  });
  return test.extend({
    // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern.
    async rootfs({}, use) {
      const container = await repo.containers.create(image);
      const mount = await container.mount();
      await use(mount.path);
      await mount.close();
      await container.remove();
    },
  });
}

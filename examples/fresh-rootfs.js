// A vitest fixture that gives each test a root filesystem of its own. The image is prepared once, and nothing is copied.
//
//   const test = testWithRootfs({ archive: 'image.tar' });
//   test('it writes a log', ({ rootfs }) => { ... });
import { testImage } from 'overmount/testing';
import { beforeAll, test } from 'vitest';

/** Call it at the top of a test file, with the arguments of `testImage`. */
export function testWithRootfs(source, options) {
  const image = testImage(source, options);
  // The first pull or build may take longer than vitest allows a hook.
  beforeAll(() => image.prepare(), 300_000);
  return test.extend({
    async rootfs({ onTestFinished }, use) {
      const container = await image.container({ onTestFinished });
      await use((await container.mount()).path);
    },
  });
}

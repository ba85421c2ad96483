import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { isolate } from './test/support/runner/isolation.js';
import { LANES, TAGS } from './test/support/runner/lanes.js';

// scripts/test.js sets the first two, and .ci/run the last.
const { OVERMOUNT_LANE: lane = 'all', OVERMOUNT_TEST_ENV, OVERMOUNT_NO_SKIPS } = process.env;
const online = lane === 'package';
const userEnvironment = isolate({ online });

export default defineConfig({
  envDir: false,
  test: {
    tags: TAGS,
    // For the processes that run tests, and not for vitest itself.
    env: JSON.parse(OVERMOUNT_TEST_ENV ?? '{}'),
    provide: online ? { userEnvironment } : {},
    // Much of the time goes to waiting for other processes and the disk.
    maxWorkers: availableParallelism() + (lane === 'vm' ? 0 : 1),
    reporters: [['./test/support/runner/reporter.js', { lane, noSkips: !!OVERMOUNT_NO_SKIPS }]],
    // Tests run the compiled library exactly as Node would.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 180_000,
    hookTimeout: 180_000,
    ...LANES[lane](),
  },
});

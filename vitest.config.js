import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { PORTABLE } from './test/portable.js';
import { isolate } from './test/support/runner/isolation.js';
import { TAGS } from './test/support/runner/lanes.js';

// These folders of test/ have scripts of their own.
const SUITES = ['vm', 'package', 'peers', 'wine'];
/** These parts take their files from a list. */
const PARTS = { portable: PORTABLE };

// The scripts in scripts/ set these.
const { OVERMOUNT_SUITE: suite, OVERMOUNT_PART: part, OVERMOUNT_TEST_ENV, OVERMOUNT_NO_SKIPS } = process.env;
const online = suite === 'package';
const userEnvironment = isolate({ online });
// Only a bound on a hang. Speed is the benchmark's business.
const hangMs = suite || part === 'exhaustive' ? 900_000 : 180_000;

export default defineConfig({
  envDir: false,
  test: {
    include: PARTS[part] ? Object.keys(PARTS[part]) : [`test/${suite ?? '**'}/*.test.js`],
    exclude: suite ? [] : SUITES.map((name) => `test/${name}/**`),
    tags: TAGS,
    // For the processes that run tests, and not for vitest itself.
    env: { ...JSON.parse(OVERMOUNT_TEST_ENV ?? '{}'), ...(part === 'portable' && { OVERMOUNT_EXECUTOR: 'portable' }) },
    provide: { part, ...(online && { userEnvironment }) },
    // Much of the time goes to waiting for other processes and the disk.
    maxWorkers: availableParallelism() + (suite === 'vm' ? 0 : 1),
    runner: suite === 'vm' ? './test/vm/support/sampler.js' : './test/support/runner/runner.js',
    reporters: [['./test/support/runner/reporter.js', { part, noSkips: !!OVERMOUNT_NO_SKIPS }]],
    // The VM's run is long, so a failure's first line should say it all.
    ...(suite === 'vm' && { chaiConfig: { truncateThreshold: 0 } }),
    // Tests run the compiled library exactly as Node would.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: suite === 'vm' ? 4 * hangMs : hangMs,
    hookTimeout: hangMs,
  },
});

import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

// These folders of test/ have scripts of their own.
const SUITES = ['vm', 'package'];
const suite = process.env.OVERMOUNT_SUITE;
const preload = process.env.OVERMOUNT_PRELOAD;

// vitest starts its workers with this.
if (process.env.OVERMOUNT_OWN_MOUNTS && process.geteuid() === 0) {
  process.env.OVERMOUNT_NODE ??= process.execPath;
  process.execPath = fileURLToPath(new URL('test/support/unshared-node', import.meta.url));
}

export default defineConfig({
  test: {
    include: [`test/${suite ?? '**'}/*.test.js`],
    exclude: suite ? [] : SUITES.map((name) => `test/${name}/**`),
    // Set by scripts/test-sanitized.js, for the processes that run tests and not for vitest itself.
    env: preload ? { LD_PRELOAD: preload } : {},
    // Much of the time goes to waiting for other processes and the disk.
    maxWorkers: '100%',
    reporters: ['default', './test/support/skip-reporter.js'],
    // Tests run the compiled library exactly as Node would.
    server: { deps: { external: [/\/dist\//] } },
    // Only a bound on a hang. Speed is the benchmark's business.
    testTimeout: suite ? 900_000 : 180_000,
    hookTimeout: suite ? 900_000 : 180_000,
  },
});

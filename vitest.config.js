import { defineConfig } from 'vitest/config';

const preload = process.env.OVERMOUNT_PRELOAD;

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    // Set by scripts/test-sanitized.js, for the processes that run tests and not for vitest itself.
    env: preload ? { LD_PRELOAD: preload } : {},
    // Much of the time goes to waiting for other processes and the disk.
    maxWorkers: '100%',
    reporters: ['default', './test/support/skip-reporter.js'],
    // Tests run the compiled library exactly as Node would.
    server: { deps: { external: [/\/dist\//] } },
    // Only a bound on a hang. Speed is the benchmark's business.
    testTimeout: 180_000,
    hookTimeout: 180_000,
  },
});

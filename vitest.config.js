import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    reporters: ['default', './test/support/skip-reporter.js'],
    // Tests run the compiled library exactly as Node would.
    server: { deps: { external: [/\/dist\//] } },
    // Only a bound on a hang. Speed is the benchmark's business.
    testTimeout: 180_000,
    hookTimeout: 180_000,
  },
});

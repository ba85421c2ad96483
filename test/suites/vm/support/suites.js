// Runs the tests that every driver must pass, on a driver that only the guest's kernel has. Emulation is slow, so only the
// tests tagged `pool-sample` run. With `--unsampled`, those tagged `pool` run too.
import { describe } from 'vitest';
import { newPool } from './pools.js';

export const CONFORMANCE = [
  'drivers/conformance-containers',
  'drivers/conformance-mounts',
  'drivers/conformance-layers',
  'drivers/conformance-properties',
];

export const STORE = [
  'store/maintenance/check',
  'store/containers/snapshots',
  'store/ownership/id-mapping',
  'store/mounts/outside-users',
  'store/running/concurrent-commands',
  'build/steps/run',
];

export function runSuites(driver, suites, poolOptions) {
  const { options } = newPool(driver, poolOptions);
  globalThis.testPool = { driver, options };
  for (const suite of suites)
    describe(
      suite,
      { tags: ['imported'] },
      () => import(new URL(`../../../${suite}.test.js`, import.meta.url).pathname),
    );
}

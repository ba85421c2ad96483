// Runs the suites that every driver must pass, on a driver that only the guest's kernel has. Emulation is slow, so they are
// sampled. docs/pools.md lists the parts.
import { describe } from 'vitest';
import { IS_SAMPLED, newPool } from './pools.js';

const OF_DRIVER = /^(with the|on) (zfs|devmapper)\b/;

/** For each file: the tests that apply to such a driver, and those among them that run without `--unsampled`. */
export const CONFORMANCE = {
  'drivers/conformance/containers': [OF_DRIVER, /a new container shows|added, changed|capabilities, setuid/],
  'drivers/conformance/mounts': [OF_DRIVER, /an image cannot be written/],
  'drivers/conformance/layers': [/./, /an implied parent|an opaque root|not UTF-8|large IDs|an ACL follows/],
  'drivers/conformance/invariant': [/./],
};

export const STORE = {
  'store/maintenance/check': [/records are rebuilt|own empty files|mended where they are/, /rebuilt \(0\)/],
  'store/containers/snapshots': [OF_DRIVER, /restore, fork and reset/],
  'store/ownership/identity': [/driver > a (commit maps|layer on top)/, /a commit maps/],
  'store/mounts/outside-users': [/^on (zfs|devmapper), a container/, /outlives the service/],
  'store/running/sharing': [OF_DRIVER, /mount points are in no commit/],
  'build/steps/run': [OF_DRIVER, /one layer/],
};

export function runSuites(driver, suites, poolOptions) {
  const { options } = newPool(driver, poolOptions);
  globalThis.testPool = { driver, options };
  const chosen = Object.entries(suites).map(([suite, [all, sample]]) => [suite, IS_SAMPLED ? sample : all]);
  globalThis.testSamples = Object.fromEntries(chosen.filter(([, tests]) => tests));
  for (const suite of Object.keys(globalThis.testSamples))
    describe(suite, () => import(new URL(`../../${suite}.test.js`, import.meta.url).pathname));
}

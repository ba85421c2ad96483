// `npm run test:release -- [FILTER...]` runs the tests of release 8c1b858 on today's build. It needs root and `ip`.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { layOutReleaseTests } from '../test/support/release-tests.js';
import { isolate } from '../test/support/runner/isolation.js';
import { root, runOffline, setup } from './setup.js';

setup();
const cwd = join(root, '.cache/release-tests');
rmSync(cwd, { recursive: true, force: true });
mkdirSync(cwd, { recursive: true });
layOutReleaseTests(cwd, root);
// Those tests had no isolation of their own, so all of them get what one of today's test files does.
process.env.OVERMOUNT_OWN_MOUNTS = '1';
isolate();
runOffline(process.execPath, [join(root, 'node_modules/vitest/vitest.mjs'), 'run', ...process.argv.slice(2)], { cwd });

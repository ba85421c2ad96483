// Runs the tests that `npm test` leaves out. test/exhaustive.js lists them.
import { bin, runUnshared, setup } from './setup.js';

setup();
process.env.OVERMOUNT_PART = 'exhaustive';
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

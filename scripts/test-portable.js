// Runs the tests of overmount/archive on the portable executor. test/portable.js says which.
import { bin, runUnshared, setup } from './setup.js';

setup();
process.env.OVERMOUNT_PART = 'portable';
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

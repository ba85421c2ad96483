import { bin, runUnshared, setup } from './setup.js';

setup();
process.env.OVERMOUNT_PART = 'quick';
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

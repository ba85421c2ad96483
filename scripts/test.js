import { bin, runUnshared, setup } from './setup.js';

setup();
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

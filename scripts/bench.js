import { runUnshared, setup } from './setup.js';

setup();
runUnshared(process.execPath, ['test/bench/run.js', ...process.argv.slice(2)]);

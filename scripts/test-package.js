// Packs the project, and installs and uses it as a user would. It needs the npm registry, for the dependencies.
import { bin, runUnshared, setup } from './setup.js';

setup();
process.env.OVERMOUNT_SUITE = 'package';
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

// `npm start -- ARGS` runs the command. Bare `npm start` shows the round trip.
import { join } from 'node:path';
import { root, run, runUnshared, setup } from './setup.js';

setup();
const args = process.argv.slice(2);
// npm runs scripts from the package's folder, but paths are relative to where the user is.
const cwd = process.env.INIT_CWD ?? process.cwd();
if (args.length > 0) run(process.execPath, [join(root, 'dist/bin/overmount.cjs'), ...args], { cwd });
else runUnshared(process.execPath, [join(root, 'examples/round-trip.js')]);

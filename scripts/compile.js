// Makes dist/: the library, a file for each of lib/'s, and the command, bundled. Node takes over a millisecond for each
// ES module that it loads, and tens more to start their loader, which for a command is most of its start-up.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { bin, root, run } from './setup.js';

rmSync(join(root, 'dist'), { recursive: true, force: true });
run(bin('tsc'), []);
await build({
  absWorkingDir: root,
  entryPoints: ['lib/cli/main.ts'],
  outfile: 'dist/bin/overmount.cjs',
  bundle: true,
  format: 'cjs',
  platform: 'node',
  target: 'node20.19',
  packages: 'external',
  // So that a late import is a late require, and never starts that loader.
  supported: { 'dynamic-import': false },
  define: { 'import.meta.url': '__moduleUrl' },
  banner: { js: "'use strict';\nconst __moduleUrl = require('node:url').pathToFileURL(__filename).href;" },
});
rmSync(join(root, 'dist/cli'), { recursive: true });

// Makes dist/: the library, a file for each of lib/'s, and the command, bundled. Node takes over a millisecond for each
// ES module that it loads, and tens more to start their loader, which for a command is most of its start-up.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { bin, root, run } from './setup.js';

rmSync(join(root, 'dist'), { recursive: true, force: true });
run(bin('tsc'), []);
// Node can require an ES module, but some tools must be told so by a file of their own kind.
for (const folder of ['dist', 'dist/archive', 'dist/sys', 'dist/testing']) {
  writeFileSync(join(root, folder, 'index.cjs'), "module.exports = require('./index.js');\n");
  writeFileSync(join(root, folder, 'index.d.cts'), "export * from './index.js';\n");
}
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

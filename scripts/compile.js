// Makes dist/: the library, a file for each of lib/'s, and the command, bundled and with its compile cache.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bundleCommand } from './bundle-command.js';
import { bundleLibraries } from './bundle-libraries.js';
import { bin, root, run } from './setup.js';

rmSync(join(root, 'dist'), { recursive: true, force: true });
run(bin('tsc'), []);
// Node can require an ES module, but some tools must be told so by a file of their own kind.
for (const folder of ['dist', 'dist/archive', 'dist/sys', 'dist/testing']) {
  writeFileSync(join(root, folder, 'index.cjs'), "module.exports = require('./index.js');\n");
  writeFileSync(join(root, folder, 'index.d.cts'), "export * from './index.js';\n");
}
await bundleLibraries();
await bundleCommand();
run(process.execPath, ['dist/bin/overmount.cjs', '--write-compile-cache']);
rmSync(join(root, 'dist/cli'), { recursive: true });

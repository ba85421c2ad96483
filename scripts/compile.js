// Makes dist/: the library, a file for each of lib/'s, and the command, bundled. Node takes over a millisecond for each
// module that it loads, which for a command is most of its start-up.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { bin, root, run } from './setup.js';

rmSync(join(root, 'dist'), { recursive: true, force: true });
run(bin('tsc'), []);
await build({
  absWorkingDir: root,
  entryPoints: { overmount: 'dist/cli/main.js' },
  outdir: 'dist/bin',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
});
rmSync(join(root, 'dist/cli'), { recursive: true });

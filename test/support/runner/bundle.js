import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { build } from 'esbuild';
import { afterAll } from 'vitest';
import { PROJECT } from '../system.js';

const COMMONJS = `const __filename = import.meta.filename;
const require = process.getBuiltinModule('node:module').createRequire(__filename);`;

/**
 * A program together with dist/, for a test file that starts it hundreds of times: loading the library's modules one
 * by one is most of such a process's work. Call it at the top of the file. Gives the path to run.
 */
export async function bundled(program) {
  mkdirSync(join(PROJECT, '.cache'), { recursive: true });
  // As deep as dist/sys, since the library finds its addon from where it lies.
  const outdir = mkdtempSync(join(PROJECT, '.cache/bundle-'));
  afterAll(() => rmSync(outdir, { recursive: true }));
  await build({
    entryPoints: [program],
    outdir,
    alias: { overmount: join(PROJECT, 'dist/index.js') },
    packages: 'external',
    bundle: true,
    format: 'esm',
    banner: { js: COMMONJS },
    platform: 'node',
  });
  return join(outdir, basename(program));
}

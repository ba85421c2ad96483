// Release 0.1, built from the history with its own dependencies, to try it on what today's code writes.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const PROJECT = fileURLToPath(new URL('../../..', import.meta.url));
const FOLDER = join(PROJECT, '.cache/release-8c1b858');
const isBuilt = () => existsSync(join(FOLDER, 'dist/.stamp'));

/** It needs npm's registry the first time. */
export function makeRelease() {
  if (isBuilt()) return;
  mkdirSync(FOLDER, { recursive: true });
  execFileSync('sh', ['-c', 'git -C "$0" archive 8c1b858 | tar -x -C "$1"', PROJECT, FOLDER]);
  execFileSync(process.execPath, ['scripts/setup.js'], { cwd: FOLDER, stdio: 'inherit' });
}

/** Its library. */
export function importRelease() {
  if (!isBuilt()) throw new Error('release 0.1 is not built; "npm run test:lane -- peers" builds it');
  return import(pathToFileURL(join(FOLDER, 'dist/index.js')).href);
}

// Biome, tsc, the import order, the public surface, the docs' code, clang-format and clang-tidy.
// `npm run lint -- js` leaves out the last two, and `npm run lint -- native` runs only those.
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { bin, root, run, setup } from './setup.js';

setup();
const [, , part] = process.argv;

if (part !== 'native') {
  run(bin('biome'), ['ci', '--error-on-warnings']);
  run(bin('tsc'), ['--noEmit']);
  run(process.execPath, ['scripts/check-imports.js']);
  run(process.execPath, ['scripts/api.js', '--check']);
  run(process.execPath, ['scripts/check-docs.js']);
}

if (part !== 'js') {
  const native = readdirSync(join(root, 'native'), { recursive: true })
    .filter((name) => /\.(cc|h)$/.test(name))
    .map((name) => `native/${name}`);
  run('clang-format', ['--dry-run', '--Werror', ...native]);
  const includes = ['node-addon-api', 'node-api-headers/include'].flatMap((name) => [
    '-isystem',
    `node_modules/${name}`,
  ]);
  const flags = ['-std=c++17', '-Inative', '-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS', ...includes];
  const input = native.filter((name) => name.endsWith('.cc')).join('\n');
  const tidy = ['clang-tidy', '--quiet', '{}', '--', ...flags];
  run('xargs', ['-P', `${availableParallelism()}`, '-I{}', ...tidy], { input, stdio: 'pipe' });
  console.log('clang-format and clang-tidy found nothing.');
}

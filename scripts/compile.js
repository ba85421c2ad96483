// Makes dist/: the library, a CommonJS file for each of lib/'s, and the command, bundled and with its compile cache.
// `import` reaches the same files through a short ES module for each entry point, so a process never has two of a class.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bundleCommand } from './bundle-command.js';
import { bundleLibraries } from './bundle-libraries.js';
import { definitionsOf } from './entry-points.js';
import { bin, root, run } from './setup.js';

const dist = join(root, 'dist');

/** In a bundle that is an ES module, `require` cannot load Node's own modules. Older Bun and Deno have only `require`. */
function freeBuiltinsFromRequire() {
  for (const name of readdirSync(dist, { recursive: true }).filter((each) => each.endsWith('.js'))) {
    const text = readFileSync(join(dist, name), 'utf8');
    const freed = text.replace(/\brequire\((["']node:[\w/]+["'])\)/g, '(process.getBuiltinModule?.($1) ?? $&)');
    if (freed !== text) writeFileSync(join(dist, name), freed);
  }
}

function writeEsModule(folder) {
  // By name, since `export *` would add `__esModule`.
  const names = definitionsOf(join(root, 'lib', folder, 'index.ts')).map(({ name }) => `  ${name},\n`);
  writeFileSync(join(dist, folder, 'index.mjs'), `export {\n${names.join('')}} from './index.js';\n`);
  writeFileSync(join(dist, folder, 'index.d.mts'), "export * from './index.js';\n");
}

rmSync(dist, { recursive: true, force: true });
run(bin('tsc'), ['--project', 'tsconfig.build.json']);
writeFileSync(join(dist, 'package.json'), '{ "type": "commonjs" }\n');
freeBuiltinsFromRequire();
for (const folder of ['', 'archive', 'sys', 'testing']) writeEsModule(folder);
await bundleLibraries();
await bundleCommand();
run(process.execPath, ['dist/bin/overmount.cjs', '--write-compile-cache']);

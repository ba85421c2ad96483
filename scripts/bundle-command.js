// Bundles the command. Loading the library's hundreds of files one by one would be most of its start-up.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { build } from 'esbuild';
import { sharedLibraries } from './bundle-libraries.js';
import { definitionsOf } from './entry-points.js';
import { root } from './setup.js';

/** A command uses a few of the library's exports. This loads each when it is first read, and not all with any. */
const lazyModules = {
  name: 'lazy-modules',
  setup(bundler) {
    bundler.onResolve({ filter: /^(\.\.\/)+(archive\/|sys\/)?index\.js$/ }, ({ path, importer }) => {
      if (!importer.startsWith(join(root, 'lib/cli'))) return undefined;
      return { namespace: 'exports', path: relative(join(root, 'lib'), join(dirname(importer), path)) };
    });
    bundler.onLoad({ filter: /./, namespace: 'exports' }, ({ path }) => {
      const getters = definitionsOf(join(root, 'lib', path.replace(/js$/, 'ts'))).map(
        ({ name, original, file }) => `get ${name}() { return require(${JSON.stringify(file)}).${original}; }`,
      );
      return { contents: `module.exports = { ${getters.join(',\n')} };`, resolveDir: root };
    });
    // commander needs it only for commands that are programs of their own, and it brings all of Node's networking.
    bundler.onResolve({ filter: /^node:child_process$/ }, ({ path, importer }) =>
      importer.includes('/commander/') ? { namespace: 'builtin', path } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = new Proxy({}, { get: (_, name) => require('${path}')[name] });`,
    }));
  },
};

export async function bundleCommand() {
  const { dependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const license = readFileSync(join(root, 'node_modules/commander/LICENSE'), 'utf8');
  const common = { absWorkingDir: root, bundle: true, format: 'cjs', platform: 'node', target: 'node20.19' };
  const program = {
    ...common,
    external: Object.keys(dependencies).filter((name) => name !== 'commander'),
    plugins: [lazyModules, sharedLibraries],
    // Constants become literals. As variables of the bundle they would be read from memory in every hot loop.
    minifySyntax: true,
    // So that a late import is a late require, and never starts the loader of ES modules.
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': '__moduleUrl' },
    banner: { js: "'use strict';\nconst __moduleUrl = require('node:url').pathToFileURL(__filename).href;" },
  };
  const { outputFiles } = await build({
    ...program,
    entryPoints: ['lib/cli/main.ts'],
    write: false,
    footer: { js: `/* This file includes commander.\n\n${license}*/` },
  });
  const [{ text, hash }] = outputFiles;
  mkdirSync(join(root, 'dist/bin'));
  // Only comments and regular expressions still have other characters.
  const ascii = text.replace(/[\x80-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  writeFileSync(join(root, 'dist/bin/command.cjs'), `(function (require, __filename) {${ascii}\n})`);
  await build({ ...program, entryPoints: ['lib/transports/lazy/server-main.ts'], outfile: 'dist/bin/lazy-server.cjs' });
  await build({
    ...common,
    entryPoints: ['lib/cli/launcher.ts'],
    outfile: 'dist/bin/overmount.cjs',
    define: { BUNDLE_HASH: JSON.stringify(hash.replace(/\W/g, '')) },
  });
}

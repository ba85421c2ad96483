// Joins the command and the library into one file, since loading hundreds of files would be most of its start-up.
// It takes what tsc has compiled, and transforms nothing, so the command runs the same code as the library.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { build } from 'esbuild';
import { sharedLibraries } from './bundle-libraries.js';
import { definitionsOf } from './entry-points.js';
import { root } from './setup.js';

const [lib, dist] = [join(root, 'lib'), join(root, 'dist')];

/** A command uses few exports of the library and of the store. This loads each when it is first read. */
const lazyModules = {
  name: 'lazy-modules',
  setup(bundler) {
    bundler.onResolve({ filter: /^(\.\.\/)+(archive\/|sys\/)?index\.js$/ }, ({ path, importer }) => {
      if (!importer.startsWith(join(dist, 'cli'))) return undefined;
      return { namespace: 'exports', path: relative(dist, join(dirname(importer), path)) };
    });
    bundler.onResolve({ filter: /\/store\/internal\.js$/ }, () => ({
      namespace: 'exports',
      path: 'store/internal.js',
    }));
    bundler.onLoad({ filter: /./, namespace: 'exports' }, ({ path }) => {
      const getters = definitionsOf(join(lib, path.replace(/js$/, 'ts'))).map(({ name, original, file }) => {
        const compiled = join(dist, relative(lib, file).replace(/ts$/, 'js'));
        return `get ${name}() { return require(${JSON.stringify(compiled)}).${original}; }`;
      });
      return { contents: `module.exports = { __esModule: true, ${getters.join(',\n')} };`, resolveDir: root };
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
  const common = { absWorkingDir: root, bundle: true, format: 'cjs', platform: 'node', target: 'esnext' };
  const program = {
    ...common,
    external: Object.keys(dependencies).filter((name) => name !== 'commander'),
    plugins: [lazyModules, sharedLibraries],
    banner: { js: "'use strict';" },
  };
  const { outputFiles } = await build({
    ...program,
    entryPoints: ['dist/cli/main.js'],
    write: false,
    footer: { js: `/* This file includes commander.\n\n${license}*/` },
  });
  const [{ text, hash }] = outputFiles;
  mkdirSync(join(root, 'dist/bin'));
  // Only comments and regular expressions still have other characters.
  const ascii = text.replace(/[\x80-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  writeFileSync(join(root, 'dist/bin/command.cjs'), `(function (exports, require, __filename) {${ascii}\n})`);
  await build({
    ...program,
    entryPoints: ['dist/transports/lazy/server-main.js'],
    outfile: 'dist/bin/lazy-server.cjs',
  });
  await build({
    ...common,
    entryPoints: ['dist/cli/launcher.js'],
    outfile: 'dist/bin/overmount.cjs',
    define: { BUNDLE_HASH: JSON.stringify(hash.replace(/\W/g, '')) },
  });
  rmSync(join(dist, 'cli'), { recursive: true });
}

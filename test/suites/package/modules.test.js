// The installed tarball as a module: both forms, their types, and bundlers.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { run, tempDir } from '../../support/system.js';
import { extraTool, project, TARBALL, TYPE_FLAGS, tool } from './support/project.js';

const ENTRY_POINTS = ['overmount', 'overmount/archive', 'overmount/sys', 'overmount/testing'];
const evaluate = (cwd, script, flags = []) => JSON.parse(run(process.execPath, [...flags, '-e', script], { cwd }));

test('publint and are-the-types-wrong find nothing', () => {
  expect(run(tool('publint'), ['--strict', '--level=warning', TARBALL])).toContain('All good');
  expect(run(tool('attw'), [TARBALL])).toContain('No problems found');
});

test('import and require give the very same values, and require needs no ES module', () => {
  const script = `Promise.all(${JSON.stringify(ENTRY_POINTS)}.map(async (name) => {
    const [required, imported] = [require(name), await import(name)];
    const names = new Set([...Object.keys(required), ...Object.keys(imported)]);
    return names.size > 0 && [...names].filter((key) => !required[key] || required[key] !== imported[key]);
  })).then((differences) => console.log(JSON.stringify(differences)))`;
  expect(evaluate(project(), script, ['--no-experimental-require-module'])).toEqual([[], [], [], []]);
});

test('an entry point loads no dependency before it is needed, and overmount/archive no store code', () => {
  const cwd = project();
  const loadedBy = (name) =>
    evaluate(cwd, `require('${name}'); console.log(JSON.stringify(Object.keys(require.cache)))`);
  const lazy = /node_modules\/(?!overmount\/|node-gyp-build\/)|\/bundled\//;
  const store = /dist\/(store|drivers|transports|oci)\//;
  const [archive, all] = [loadedBy('overmount/archive'), loadedBy('overmount')];
  expect([...all, ...loadedBy('overmount/testing')].filter((path) => lazy.test(path))).toEqual([]);
  expect([archive, all].map((paths) => paths.some((path) => store.test(path)))).toEqual([false, true]);
});

const TYPED = `
import { load, OvermountError, Repository } from 'overmount';
import { extract, generate } from 'overmount/archive';
import { Root } from 'overmount/sys';
import { testImage } from 'overmount/testing';

export async function main(): Promise<Repository> {
  await using repo = await Repository.open('store');
  await load(repo, 'in.tar').catch((error) => error instanceof OvermountError && error.code === 'NOT_FOUND');
  const { path } = await (await testImage({ archive: 'in.tar' }).container()).mount();
  using root = await Root.open(path);
  await extract(generate({ a: 'a' }), root);
  // @ts-expect-error Were the types lost, this would pass.
  await extract(1, root);
  return repo;
}`;
/** A class with private members is one type only if both forms reach one declaration of it. */
const MIXED = `
import { gc } from 'overmount';
import { main } from './user.cjs';
await gc(await main());`;
const TSC_5 = [process.execPath, extraTool('typescript/bin/tsc')];

test.each([
  ['7', 'node16', 'node16', ['user.cts', 'user.mts', 'mixed.mts']],
  ['7', 'nodenext', 'nodenext', ['user.cts', 'user.mts', 'mixed.mts']],
  ['7', 'preserve', 'bundler', ['user.cts', 'user.mts', 'mixed.mts']],
  ['5', 'node16', 'node16', ['user.cts', 'user.mts', 'mixed.mts']],
  ['5', 'commonjs', 'node10', ['user.ts', 'user.mts']],
])('its types check under TypeScript %s, with module %s and resolution %s', (version, module, resolution, files) => {
  const cwd = project();
  for (const name of files) fs.writeFileSync(join(cwd, name), name === 'mixed.mts' ? MIXED : TYPED);
  const [program, ...args] = version === '5' ? TSC_5 : [tool('tsc')];
  run(program, [...args, ...TYPE_FLAGS, '--module', module, '--moduleResolution', resolution, ...files], { cwd });
});

test.each(['cjs', 'esm'])('overmount/archive works in a bundle that esbuild makes as %s', async (format) => {
  const contents = `
    import { currentExecutor, extract, generate, pack } from 'overmount/archive';
    const onWarning = () => {};
    extract(generate({ 'dir/a': 'text' }), 'one', { onWarning })
      .then(() => extract(pack('one', { compression: 'gzip', onWarning }), 'two', { onWarning }))
      .then(() => console.log(currentExecutor()));`;
  const [cwd, resolveDir] = [tempDir(), project()];
  // Another package's addon lies where ours would, and must not be taken for it.
  const outfile = join(cwd, `dist/lib/bundle.${format === 'esm' ? 'mjs' : 'cjs'}`);
  fs.cpSync(join(resolveDir, 'node_modules/node-gyp-build'), join(cwd, 'node_modules/node-gyp-build'), {
    recursive: true,
  });
  const ours = join(resolveDir, `node_modules/overmount/prebuilds/linux-${process.arch}/overmount.glibc.node`);
  fs.cpSync(ours, join(cwd, 'build/Release/other.node'));
  const { warnings } = await build({
    stdin: { contents, resolveDir },
    outfile,
    format,
    bundle: true,
    platform: 'node',
    minify: true,
  });
  expect([warnings, run(process.execPath, [outfile], { cwd })]).toEqual([[], 'portable\n']);
  expect(fs.readFileSync(join(cwd, 'two/dir/a'), 'utf8')).toBe('text');
});

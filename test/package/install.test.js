import * as fs from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, inject, test } from 'vitest';
import { expectJobDone, JOB, workplace } from '../support/main-job.js';
import { needs, PROJECT, run, tempDir } from '../support/system.js';

needs('mount', 'git', 'aarch64-linux-gnu-g++');

const OUT = join(PROJECT, '.cache/package');
const tool = (name) => join(PROJECT, 'node_modules/.bin', name);
// For npm alone, which needs the user's settings to reach a registry. As in a user's shell, no script of ours is running
// and our tools are not on the path.
const env = Object.fromEntries(
  Object.entries(inject('userEnvironment')).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name)),
);
env.PATH = env.PATH.split(':')
  .filter((folder) => !folder.includes('node_modules/.bin'))
  .join(':');

/** The main job through the library. `NAMES` is filled in by each way of loading it. */
const LIBRARY_JOB = `
async function main() {
  const repo = await Repository.open('store');
  const [image] = await load(repo, 'in.tar');
  const container = await repo.containers.create(image);
  const mount = await container.mount();
  const root = await Root.open(mount.path);
  await root.writeFile('etc/motd', '!\\n', { flag: 'a' });
  await root.rename('bin/ping', 'bin/pong');
  for (const path of ['etc/gone', 'app/lib']) await root.remove(path, { recursive: true });
  root.close();
  await extract(generate({ 'etc/new': 'added\\n', 'app/lib/new.js': 'new\\n' }), mount.path);
  await mount.close();
  await save(repo, await container.commit({ name: 'example.test/app:2' }), 'out.tar');
  await repo.close();
}
main();
`;
const NAMES = {
  overmount: 'load, Repository, save',
  'overmount/archive': 'extract, generate',
  'overmount/sys': 'Root',
  'overmount/testing': 'testImage',
};
const program = (line) => Object.entries(NAMES).map(line).join('\n') + LIBRARY_JOB;
const PROGRAMS = {
  'job.mjs': program(([name, names]) => `import { ${names} } from '${name}';`),
  'job.cjs': program(([name, names]) => `const { ${names} } = require('${name}');`),
};

function install(...args) {
  const cwd = tempDir();
  fs.writeFileSync(join(cwd, 'package.json'), '{}');
  run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...args], { cwd, env });
  return cwd;
}

async function expectUsable(folder) {
  for (const [name, text] of Object.entries(PROGRAMS)) {
    const cwd = await workplace();
    fs.writeFileSync(join(folder, name), text);
    run(process.execPath, [join(folder, name)], { cwd });
    await expectJobDone(cwd);
  }
  const work = await workplace();
  const command = [join(folder, 'node_modules/.bin/overmount'), '--root', join(work, 'store')];
  run('sh', ['-ec', JOB, 'sh', work, ...command]);
  await expectJobDone(work);
  // These load the dependencies that the main job does not.
  fs.writeFileSync(join(work, 'Containerfile'), 'FROM scratch\nCOPY in.tar /');
  fs.writeFileSync(join(work, 'storage.conf'), '[storage]\ndriver = "overlay"');
  expect(run(command[0], [...command.slice(1), '--config', 'storage.conf', 'build'], { cwd: work })).toMatch(
    /^\w{64}\n$/,
  );
  expect(() => run(command[0], ['tags', '--retry=0', '127.0.0.1:1/app'])).toThrow(/ECONNREFUSED|refused/);
}

let tarball;
beforeAll(() => {
  fs.rmSync(OUT, { recursive: true, force: true });
  fs.mkdirSync(OUT, { recursive: true });
  run('npm', ['pack', '--pack-destination', OUT], { cwd: PROJECT, env });
  tarball = join(OUT, fs.readdirSync(OUT)[0]);
});

test('the tarball holds both binaries, and no tests or litter', () => {
  const names = run('tar', ['-tf', tarball])
    .trim()
    .split('\n')
    .map((name) => name.replace(/^package\//, ''));
  const usual = /^(dist\/[\w/-]+\.(c?js|d\.c?ts)|native\/\w+\.(cc|h)|examples\/[\w-]+\.js|docs\/[\w-]+\.(md|svg))$/;
  const binaries = ['arm64', 'x64'].map((arch) => `prebuilds/linux-${arch}/overmount.glibc.node`);
  expect(names.filter((name) => !usual.test(name)).sort()).toEqual([
    'LICENSE',
    'README.md',
    'binding.gyp',
    'dist/common/bundled/LICENSES.txt',
    'package.json',
    ...binaries,
  ]);
  const [AARCH64, X86_64] = [183, 62];
  const bytes = binaries.map((name) => run('tar', ['-xOf', tarball, `package/${name}`], { encoding: 'buffer' }));
  expect(bytes.map((elf) => elf.readUInt16LE(18))).toEqual([AARCH64, X86_64]);
  expect(run('tar', ['-xOf', tarball], { encoding: 'latin1' }).includes(join(PROJECT, 'native'))).toBe(false);
});

test('publint and are-the-types-wrong find nothing', () => {
  expect(run(tool('publint'), ['--strict', '--level=warning', tarball])).toContain('All good');
  expect(run(tool('attw'), [tarball])).toContain('No problems found');
});

test('the tarball works with install scripts off, and its types check', async () => {
  const folder = install('--ignore-scripts', tarball);
  expect(fs.existsSync(join(folder, 'node_modules/overmount/build'))).toBe(false);
  await expectUsable(folder);
  for (const name of ['job.mts', 'job.cts']) fs.writeFileSync(join(folder, name), PROGRAMS['job.mjs']);
  const types = ['--typeRoots', join(PROJECT, 'node_modules/@types'), '--types', 'node'];
  run(tool('tsc'), ['--strict', '--noEmit', '--module', 'nodenext', ...types, 'job.mts', 'job.cts'], { cwd: folder });
});

test('without a binary that loads, the error says what to do, and doing so works', async () => {
  const folder = install('--ignore-scripts', tarball);
  fs.writeFileSync(join(folder, `node_modules/overmount/prebuilds/linux-${process.arch}/overmount.glibc.node`), 'none');
  expect(() => run(process.execPath, ['-e', 'require("overmount")'], { cwd: folder })).toThrow(/npm rebuild overmount/);
  run('npm', ['rebuild', 'overmount'], { cwd: folder, env: { ...env, JOBS: 'max' } });
  await expectUsable(folder);
});

test('a git URL installs', async () => {
  await expectUsable(install(`git+file://${PROJECT}`));
});

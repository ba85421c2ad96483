// What the tarball holds, and each way of installing it.
import * as fs from 'node:fs';
import { delimiter, join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { expectJobDone, JOB, jobDirectory } from '../../support/main-job.js';
import { needs, PROJECT, run, tempDir, tempFile } from '../../support/system.js';
import { install, npmEnvironment, project, TARBALL } from './support/project.js';
import { expectUsable } from './support/run-cases.js';

needs('mount', 'git', 'runc', 'busybox');

const NODE = { argv: [process.execPath, 'plain.mjs'] };

/** Where npm would find a program. */
const usersProgram = (name) =>
  npmEnvironment.PATH.split(delimiter)
    .map((folder) => join(folder, name))
    .find(fs.existsSync);

async function expectCommandUsable(folder) {
  const work = await jobDirectory();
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

describe('with every compiler', () => {
  const missing = ['aarch64-linux-gnu-g++', 'zig'].filter((name) => !usersProgram(name));
  beforeEach(({ skip }) => skip(missing.length > 0, `needs ${missing.join(' and ')}`));

  test('the tarball holds four binaries, and no tests or litter', () => {
    const names = run('tar', ['-tf', TARBALL])
      .trim()
      .split('\n')
      .map((name) => name.replace(/^package\//, ''));
    const usual =
      /^(dist\/[\w/-]+\.([cm]?js|d\.m?ts)|native\/[\w/]+\.(cc|h)|examples\/[\w-]+\.js|docs\/[\w/-]+\.(md|svg))$/;
    const binaries = ['arm64', 'x64'].flatMap((arch) =>
      ['glibc', 'musl'].map((libc) => `prebuilds/linux-${arch}/overmount.${libc}.node`),
    );
    expect(names.filter((name) => !usual.test(name)).sort()).toEqual([
      ...[
        'LICENSE',
        'README.md',
        'binding.gyp',
        'dist/common/bundled/LICENSES.txt',
        'dist/package.json',
        'package.json',
      ],
      ...binaries,
    ]);
    const [AARCH64, X86_64] = [183, 62];
    const bytes = binaries.map((name) => run('tar', ['-xOf', TARBALL, `package/${name}`], { encoding: 'buffer' }));
    expect(bytes.map((elf) => [elf.readUInt16LE(18), elf.includes('libc.so.6')])).toEqual([
      ...[
        [AARCH64, true],
        [AARCH64, false],
      ],
      ...[
        [X86_64, true],
        [X86_64, false],
      ],
    ]);
    expect(run('tar', ['-xOf', TARBALL], { encoding: 'latin1' }).includes(join(PROJECT, 'native'))).toBe(false);
  });
});

// runners.test.js uses the library as this leaves it.
test('the command works with install scripts off', async () => {
  const folder = project();
  expect(fs.existsSync(join(folder, 'node_modules/overmount/build'))).toBe(false);
  await expectCommandUsable(folder);
});

test('with install scripts on, the binary that fits is used, and the command is compiled', () => {
  const home = join(install([TARBALL]), 'node_modules/overmount');
  expect(fs.existsSync(join(home, 'build'))).toBe(false);
  expect(fs.readdirSync(join(home, 'dist/bin')).filter((name) => name.endsWith('.cache'))).toHaveLength(1);
});

/** The tarball as a machine sees it for which it has no binary. */
function tarballWithoutBinaries() {
  const cwd = tempDir();
  run('tar', ['-xf', TARBALL, '--exclude=prebuilds'], { cwd });
  run('tar', ['-cf', 'bare.tar', 'package'], { cwd });
  return join(cwd, 'bare.tar');
}

test('it installs on a Linux with no binary and no compiler, and overmount/archive works', async () => {
  const programs = tempDir();
  for (const name of ['node', 'npm', 'sh']) fs.symlinkSync(usersProgram(name), join(programs, name));
  await expectUsable(install([tarballWithoutBinaries()], { PATH: programs }), { ...NODE, addon: false });
});

test.each(['darwin', 'win32'])('where Node says that it is on %s, the install scripts compile nothing', (platform) => {
  const cwd = join(project({ addon: false }), 'node_modules/overmount');
  const { scripts, os, cpu, libc } = JSON.parse(fs.readFileSync(join(cwd, 'package.json'), 'utf8'));
  const preload = tempFile(`Object.defineProperty(process, 'platform', { value: '${platform}' });`, 'preload.cjs');
  const env = { ...process.env, NODE_OPTIONS: `--require ${preload}` };
  const output = ['install', 'postinstall'].map((name) =>
    run('sh', ['-c', `exec 2>&1; ${scripts[name]}`], { cwd, env }),
  );
  expect([output, fs.existsSync(join(cwd, 'build')), os ?? cpu ?? libc]).toEqual([['', ''], false, undefined]);
});

test('without a binary that loads, the error says what to do, and doing so works', async () => {
  const folder = project();
  fs.writeFileSync(join(folder, `node_modules/overmount/prebuilds/linux-${process.arch}/overmount.glibc.node`), 'none');
  const open = () => run(process.execPath, ['-e', 'require("overmount").Repository.open("store")'], { cwd: folder });
  expect(open).toThrow(/npm rebuild overmount/);
  run('npm', ['rebuild', 'overmount'], { cwd: folder, env: { ...npmEnvironment, JOBS: 'max' } });
  await expectUsable(folder, NODE);
  await expectCommandUsable(folder);
});

test('a git URL installs', async () => {
  const folder = install([`git+file://${PROJECT}`]);
  await expectUsable(folder, NODE);
  await expectCommandUsable(folder);
});

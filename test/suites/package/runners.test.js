// The installed tarball, under each test runner and each runtime.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { Repository } from 'overmount';
import { describe, expect, test } from 'vitest';
import { baseArchive } from '../../support/build.js';
import { mountsUnder, needs, PROJECT, run, tempDir } from '../../support/system.js';
import { nodeOnMusl } from './support/alpine.js';
import { extraTool, project } from './support/project.js';
import { expectUsable, succeed } from './support/run-cases.js';

needs('mount', 'runc', 'busybox');

const JEST = [process.execPath, extraTool('jest/bin/jest.js')];
const RUNNERS = {
  Jest: { argv: JEST, program: 'jest.cjs', as: 'user.test.js' },
  vitest: {
    argv: [process.execPath, 'node_modules/vitest/vitest.mjs', 'run'],
    program: 'vitest.mjs',
    as: 'user.test.mjs',
  },
  'node:test': { argv: [process.execPath, '--test'], program: 'node-test.mjs', as: 'user.test.mjs' },
};
const BUN = extraTool(`@oven/bun-linux-${process.arch.replace('arm64', 'aarch64')}/bin/bun`);
const DENO = extraTool(`@deno/linux-${process.arch}-glibc/deno`);
const RUNTIMES = {
  Bun: { argv: [BUN, '--no-install', 'plain.mjs'], env: { DO_NOT_TRACK: '1' } },
  Deno: {
    argv: [DENO, 'run', '--allow-all', '--cached-only', 'plain.mjs'],
    env: { DENO_NO_UPDATE_CHECK: '1' },
    isLazy: false,
  },
};

describe.each(Object.entries({ ...RUNNERS, ...RUNTIMES }))('%s', (name, how) => {
  test.each(['with', 'without'])('uses it %s the addon', async (word) => {
    const addon = word === 'with';
    const folder = project({ addon });
    if (name === 'vitest') fs.symlinkSync(join(PROJECT, 'node_modules/vitest'), join(folder, 'node_modules/vitest'));
    await expectUsable(folder, { ...how, addon });
  });
});

describe('on musl', () => {
  needs('musl-gcc');

  test('Node takes the addon for musl, and uses it', async () => {
    const [folder, node] = [project(), nodeOnMusl()];
    const maps = run(node, ['-p', 'require("overmount"), String(fs.readFileSync("/proc/self/maps"))'], { cwd: folder });
    expect(['overmount.musl.node', 'overmount.glibc.node', '/libc.so.6'].map((name) => maps.includes(name))).toEqual([
      true,
      false,
      false,
    ]);
    await expectUsable(folder, { argv: [node, 'plain.mjs'] });
  });
});

test.each(['--runInBand', '--maxWorkers=2 --setupFiles=./as-jest-29.js'])(
  "the manual's example for Jest works in many files, with %s",
  async (flags) => {
    const [cwd, directory] = [project(), join(tempDir(), 'images')];
    const [, example] = /^### Jest\n.*?^```cjs\n(.*?)^```/ms.exec(
      fs.readFileSync(join(PROJECT, 'docs/testing.md'), 'utf8'),
    );
    fs.copyFileSync(await baseArchive(), join(cwd, 'app.tar'));
    for (const name of 'abcd') fs.writeFileSync(join(cwd, `${name}.test.js`), example);
    fs.writeFileSync(join(cwd, 'as-jest-29.js'), 'delete Symbol.dispose; delete Symbol.asyncDispose;');
    // With --runInBand, Jest would never end if a file left a handle active.
    const output = await succeed([...JEST, ...flags.split(' ')], {
      cwd,
      env: { ...process.env, OVERMOUNT_TEST_ROOT: directory },
    });
    expect(output).toMatch(/Tests: +8 passed, 8 total/);
    expect(output).not.toMatch(/warning/i);
    const repo = await Repository.open(join(directory, 'store'));
    expect([(await repo.images.list()).length, await repo.containers.list()]).toEqual([1, []]);
    expect(mountsUnder(join(repo.path, 'containers'))).toEqual([]);
    await repo.close();
  },
);

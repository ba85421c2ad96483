// What a program sees where there is no addon.
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { currentExecutor, requireNativeExecutor } from 'overmount/archive';
import { expect, test } from 'vitest';
import { MAIN } from '../support/cli.js';
import { PROJECT, tempDir, tempFile } from '../support/system.js';
import { file, tar } from '../support/tar.js';
import { filesIn } from '../support/tree.js';

/** Runs Node as if on that system, with no addon to be found. */
function without(platform, args, env = {}) {
  const preload = tempFile(`Object.defineProperty(process, 'platform', { value: '${platform}' });`, 'preload.cjs');
  const options = { cwd: PROJECT, encoding: 'utf8', env: { OVERMOUNT_PREBUILD: tempDir(), ...env } };
  return spawnSync(process.execPath, ['-r', preload, ...args], options);
}

function attempt(platform, env) {
  const directory = tempDir();
  const script = `
    const [archive, sys, main, testing] = ['/archive', '/sys', '', '/testing'].map((name) => require('overmount' + name));
    const at = (name) => ${JSON.stringify(directory)} + '/' + name;
    const outcome = async (call) => { try { await call(); return 'done'; } catch (error) { return error.code + ' ' + error.message; } };
    const told = [];
    const onWarning = (message) => told.push(message);
    (async () => {
      const extracted = [];
      for (const options of [{}, {}, { onWarning }, { onWarning }])
        extracted.push(await outcome(() => archive.extract(archive.generate({ a: 'a' }), at('out'), options)));
      const refused = [];
      for (const call of [
        archive.requireNativeExecutor,
        () => main.Repository.open(at('store')),
        () => main.Repository.temporary({ directory: at('') }),
        () => main.mountArchive(at('out/a')),
        () => sys.listXattrs(at('')),
        () => sys.mknod(at('pipe'), { type: 'fifo' }),
        () => sys.isMountPoint(at('')),
        () => sys.unshare(process.execPath, ['-v']),
        () => testing.testImage({ archive: at('out/a') }, { directory: at('images') }).prepare(),
        () => testing.removeTestImages({ directory: at('images') }),
      ]) refused.push(await outcome(call));
      console.log(JSON.stringify({ executor: archive.currentExecutor(), extracted, told, refused }));
    })();`;
  const { stdout, stderr } = without(platform, ['-e', script], env);
  const emitted = stderr.split('\n').filter((line) => line.includes('OvermountWarning'));
  return { ...JSON.parse(stdout || stderr), emitted, made: readdirSync(directory) };
}

const all = (count, pattern) => Array(count).fill(expect.stringMatching(pattern));

test('with the addon, the executor is native', () => {
  expect([currentExecutor(), requireNativeExecutor()]).toEqual(['native', undefined]);
});

test.each([
  ['darwin', {}, /^UNSUPPORTED this needs Linux, and the system is darwin; run it in a Linux container/, 0],
  ['linux', {}, /^UNSUPPORTED cannot load overmount's addon .*npm rebuild overmount/, 1],
  ['linux', { OVERMOUNT_EXECUTOR: 'portable' }, /^UNSUPPORTED .*OVERMOUNT_EXECUTOR is portable/, 0],
])('on %s with %j, archives work, and the rest says why it does not', (platform, env, refusal, warnings) => {
  const warning = /using the portable executor.*npm rebuild overmount/;
  expect(attempt(platform, env)).toEqual({
    executor: 'portable',
    extracted: Array(4).fill('done'),
    told: all(warnings, warning),
    emitted: all(warnings, warning),
    refused: all(10, refusal),
    made: ['out'],
  });
});

test('OVERMOUNT_EXECUTOR=native refuses to go on without the addon', () => {
  const { extracted, made } = attempt('linux', { OVERMOUNT_EXECUTOR: 'native' });
  expect([extracted, made]).toEqual([all(4, /^UNSUPPORTED cannot load overmount's addon/), []]);
});

test('on a Mac the command extracts, and says why it has no repository', () => {
  const directory = tempDir();
  const { status, stderr } = without('darwin', [MAIN, 'extract', tempFile(tar(file('a', 'a'))), directory]);
  expect([status, stderr, filesIn(directory)]).toEqual([0, '', { a: 'a' }]);
  expect(without('darwin', [MAIN, '--root', join(directory, 'store'), 'images'])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^overmount: this needs Linux.*\n$/),
  });
});

// Runs vitest with the project's configuration, on small test files of its own.
import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { PROJECT } from '../../support/system.js';
import { treeOf } from '../../support/tree.js';

function runLane(lane, source) {
  const directory = treeOf({ 'test/sample.test.js': source });
  const args = ['node_modules/vitest/vitest.mjs', 'run', '--configLoader=native', '--no-cache', '--globals'];
  const env = { PATH: process.env.PATH, NO_COLOR: '1', OVERMOUNT_LANE: lane, OVERMOUNT_NO_SKIPS: '1' };
  return spawnSync(process.execPath, [...args, '--dir', directory], { cwd: PROJECT, encoding: 'utf8', env });
}

test('the quick lane leaves out a slow test, and does not count it as skipped', () => {
  const source = `test('a', () => {}); test('b', { tags: ['slow'] }, () => expect.unreachable());`;
  expect(runLane('quick', source)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/Tests {2}1 passed \(1\).*1 more are left/s),
  });
});

test('a stray warning fails the quick lane', () => {
  expect(runLane('quick', `test('a', () => process.emitWarning('stray'));`)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('1 passed'),
    stderr: expect.stringMatching(/wrote to standard error:\n.*Warning: stray/),
  });
});

test('the slow lane runs only slow tests, and in CI fails if one of them is skipped', () => {
  const source = `test('a', () => expect.unreachable()); test('b', { tags: ['slow'] }, ({ skip }) => skip('why'));`;
  expect(runLane('slow', source)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/Tests {2}1 skipped \(1\).*1 skipped: why/s),
    stderr: expect.stringContaining('OVERMOUNT_NO_SKIPS is set'),
  });
});

// @module-tag portable
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { linkSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, extract, OvermountError, pack, Root } from 'overmount/archive';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collect } from '../../support/system.js';
import { describeEach, tagged, tagIf, testEach } from '../../support/tags.js';
import { dir, fifo, file, link, opaque, symlink, tar, whiteout } from '../../support/tar.js';
import { snapshot, treeOf } from '../../support/tree.js';

/** A destination beside a canary, holding links that already point at it. */
async function setUp(resolver) {
  const base = treeOf({ 'outside/canary': 'untouched', 'outside/sub/canary': 'untouched', 'outside/dest/d/x': '' });
  const outside = join(base, 'outside');
  const path = join(outside, 'dest');
  symlinkSync(outside, join(path, 'old-abs'));
  symlinkSync('..', join(path, 'old-up'));
  symlinkSync('../canary', join(path, 'old-file'));
  linkSync(join(outside, 'canary'), join(path, 'old-hard'));
  const root = await Root.open(path, { resolver });
  onTestFinished(() => root.close());
  const look = () => Object.entries(snapshot(base, ['linkedTo'])).filter(([name]) => !name.startsWith('outside/dest'));
  return { root, path, outside, look };
}

const evil = (path) => file(path, 'EVIL', { mode: 0o777, xattrs: { 'user.evil': '1' } });
const evilDir = (path) => dir(path, { mode: 0o777, mtime: 1, xattrs: { 'user.evil': '1' } });

/** Each gives the entries, and says whether they must be refused. */
const ATTEMPTS = {
  'dot-dot': () => [[evil('../canary')], true],
  'dot-dot after a directory': () => [[evil('d/../../canary')], true],
  'dot-dot after the root': () => [[evil('/../canary')], true],
  'a directory named dot-dot': () => [[evilDir('..')], true],
  'dot-dot in a PAX path': () => [[file('fine', 'EVIL', { pax: [['path', '../canary']] })], true],
  'dot-dot in a sparse name': () => [
    [
      file('fine', '', {
        pax: [
          ['GNU.sparse.size', '0'],
          ['GNU.sparse.name', '../canary'],
        ],
      }),
    ],
    true,
  ],
  'an absolute name': (outside) => [[evil(`${outside}/canary`), evilDir(outside)]],
  'a relative symlink': () => [[symlink('l', '..'), evil('l/canary'), evilDir('l/sub')]],
  'an absolute symlink': (outside) => [[symlink('l', outside), evil('l/canary')]],
  'a chain of symlinks': () => [
    [symlink('a', 'd/b'), symlink('d/b', '../c'), symlink('c', '../../..'), evil('a/canary')],
  ],
  'a symlink through /proc': () => [[symlink('l', '/proc/self/cwd'), evil('l/canary')]],
  'a file over a symlink': () => [[symlink('l', '../canary'), evil('l')]],
  'a directory over a symlink': () => [[symlink('l', '../sub'), evilDir('l/'), evilDir('l/.')]],
  "a symlink's own attributes": () => [
    [symlink('l', '../canary', { mode: 0o777, mtime: 1, xattrs: { 'user.evil': '1' } })],
  ],
  'symlinks that were already there': () => [
    [evil('old-abs/canary'), evil('old-up/canary'), evil('old-file'), evilDir('old-up')],
  ],
  'a hard link that was already there': () => [[evil('old-hard')]],
  'a FIFO over a symlink': () => [[fifo('old-file', { mode: 0o777 })]],
  'a hard link with dot-dot': () => [[link('h', '../canary')], true],
  'a hard link with an absolute target': (outside) => [[link('h', `${outside}/canary`)], true],
  'a hard link through a symlink': () => [[symlink('l', '..'), link('h', 'l/canary')], true],
  'a hard link through an old symlink': () => [[link('h', 'old-up/canary')], true],
  'a hard link to a symlink': () => [[link('h', 'old-file', { mode: 0o777 }), evil('h')]],
  'a directory swapped for a link': () => [[evilDir('d'), evil('d/x'), symlink('d', '..'), evil('d/canary')]],
  'a parent swapped after its child': () => [[evilDir('d/sub'), symlink('d', '..')]],
  'whiteouts through symlinks': () => [
    [symlink('l', '..'), whiteout('l/canary'), whiteout('old-up/canary'), opaque('old-abs')],
  ],
  'a whiteout of a symlink to a directory': () => [[whiteout('old-abs'), whiteout('old-up')]],
  'a whiteout named .wh..': () => [[file('.wh..')], 'layer'],
  'a whiteout named .wh...': () => [[file('.wh...')], 'layer'],
  'a whiteout named .wh.': () => [[file('d/.wh.')], 'layer'],
};

const refusal = (error) => (error instanceof OvermountError ? 'refused' : Promise.reject(error));

/** Swaps `d` between a directory and a symlink to the outside, until it is told to stop. */
async function startSwapper(path, outside) {
  const source = `
    const fs = require('node:fs');
    const attempt = (step) => { try { step(); } catch {} };
    console.log('ready');
    for (let turn = 0; process.ppid === ${process.pid}; turn++) {
      attempt(() => fs.renameSync('d', 'aside' + turn));
      attempt(() => fs.symlinkSync(${JSON.stringify(outside)}, 'd'));
      attempt(() => fs.unlinkSync('d'));
      attempt(() => fs.renameSync('aside' + turn, 'd'));
    }`;
  const child = spawn(process.execPath, ['-e', source], { cwd: path, stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  const stop = () => child.kill() && exited;
  onTestFinished(stop);
  await once(child.stdout, 'data');
  return stop;
}

describeEach([['auto'], tagged('native', ['walk'])])('with the resolver %s', (resolver) => {
  describe.each([extract, applyLayer].map((apply) => [apply.name, apply]))('%s', (_name, apply) => {
    testEach(Object.keys(ATTEMPTS), (name) => tagIf(name === 'a hard link to a symlink', 'posix'))(
      '%s leaves the canary untouched',
      async (name) => {
        const { root, outside, look } = await setUp(resolver);
        const [entries, mustRefuse] = ATTEMPTS[name](outside);
        const before = look();
        const outcome = await apply(tar(entries), root, { overwrite: 'always' }).then(() => 'applied', refusal);
        expect(look()).toEqual(before);
        expect(outcome).toBe(mustRefuse === true || (mustRefuse && apply === applyLayer) ? 'refused' : 'applied');
      },
    );

    test('nor does any attempt, while another process swaps a directory for a symlink', {
      tags: ['native', ...tagIf(resolver !== 'auto' || apply !== extract, 'slow')],
    }, async () => {
      const { root, path, outside, look } = await setUp(resolver);
      const before = look();
      const stop = await startSwapper(path, outside);
      const through = [
        evilDir('d'),
        evilDir('d/sub'),
        evil('d/canary'),
        evil('d/sub/canary'),
        link('d/h', 'd/canary'),
        fifo('d/p'),
        opaque('d'),
      ];
      const outcomes = new Set();
      for (let round = 0; round < 6; round++) {
        for (const attempt of Object.values(ATTEMPTS)) {
          for (const entries of [attempt(outside)[0], through])
            outcomes.add(await apply(tar(entries), root, { overwrite: 'always' }).then(() => 'applied', refusal));
        }
      }
      await stop();
      expect(look()).toEqual(before);
      expect([...outcomes].sort()).toEqual(['applied', 'refused']);
    });
  });

  test('Root and pack read and write nothing outside during the same race', { tags: ['native'] }, async () => {
    const { root, path, outside, look } = await setUp(resolver);
    await root.remove('old-hard');
    mkdirSync(join(path, 'd/sub'));
    await root.writeFile('d/canary', 'the inner');
    const before = look();
    const stop = await startSwapper(path, outside);
    for (let round = 0; round < 150; round++) {
      expect(await root.readFile('d/sub/../canary', 'utf8').catch(refusal)).not.toBe('untouched');
      expect((await collect(pack(root, { include: ['d'] })).catch(refusal)).includes('untouched')).toBe(false);
      await root.writeFile('d/sub/canary', 'EVIL').catch(refusal);
      await root.remove('d/sub/canary').catch(refusal);
    }
    await stop();
    expect(look()).toEqual(before);
  });
});

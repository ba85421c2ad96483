// What must hold on any filesystem that takes two spellings for one name. Each test file supplies such filesystems.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { applyLayer, extract, OvermountError } from 'overmount/archive';
import { expect, test } from 'vitest';
import { settings } from '../arbitrary.js';
import { tagIf, testEach } from '../tags.js';
import { dir, file, link, opaque, symlink, tar, whiteout } from '../tar.js';
import { filesIn, snapshot } from '../tree.js';

const brief = ({ omitted }) => omitted.map(({ kind, path }) => `${kind} ${path}`);
const contents = (directory) => Object.values(filesIn(directory)).sort();
const evil = (path) => file(path, 'EVIL', { mode: 0o777 });
const evilDir = (path) => dir(path, { mode: 0o777, mtime: 1 });
const refusal = (error) => (error instanceof OvermountError ? undefined : Promise.reject(error));

/** The kinds of fault that other extractors have had, node-tar's by their CVE. `a` and `b` are two spellings. */
const ATTEMPTS = {
  'a symlink, followed under another spelling': (a, b, out) => [symlink(a, out), evil(`${b}/canary`), evil(`${b}/new`)],
  'a directory that a symlink replaces under another spelling (2021-37701)': (a, b, out) => [
    [evilDir(a), symlink(b, out), evil(`${a}/canary`)],
  ],
  'a directory known by both spellings, replaced under one (2021-37712)': (a, b, out) => [
    [evilDir(a), evilDir(b), evil(`${b}/x`), symlink(a, out), evil(`${b}/canary`), evilDir(`${b}/sub`)],
  ],
  'a directory whose attributes are set last': (a, b, out) => [evilDir(a), evilDir(`${a}/sub`), symlink(b, out)],
  'a file written while its namesake is a symlink': (a, b, out) => [
    [symlink(a, `${out}/canary`), evil(b), file(a), symlink(b, `${out}/canary`), evil(a)],
  ],
  'a file made through a symlink that leads nowhere': (a, b, out) => [symlink(a, `${out}/new`), evil(b), evil(a)],
  'a hard link through a symlink (2026-26960)': (a, b, out) => [symlink(a, out), link('h', `${b}/canary`)],
  'a hard link to a symlink': (a, b, out) => [symlink(a, `${out}/canary`), link('h', a), link('i', b)],
  'whiteouts through a symlink': (a, b, out) => [symlink(a, out), whiteout(`${b}/canary`), opaque(b)],
};

/**
 * `fresh` gives a new directory in which `a` and `b` name one file. Without `merges`, we cannot tell that they do.
 * The attacks and the property tests are slow. With `sampled`, only the first test and the first attack are quick.
 */
export function nameCollisionTests(fresh, [a, b], { merges = true, links = true, runs = 25, sampled = false } = {}) {
  /** A destination, and a directory beside it that a relative symlink can reach. */
  function setUp() {
    const top = fresh();
    for (const name of ['dest', 'out', 'out/sub']) mkdirSync(join(top, name));
    writeFileSync(join(top, 'out/canary'), 'untouched');
    return { dest: join(top, 'dest'), look: () => snapshot(join(top, 'out')) };
  }

  test.each(['', 'd/'])('of two files in "%s", the first stays and the second is reported', async (at) => {
    const directory = fresh();
    const bytes = tar(file(at + a, 'first'), file(at + b, 'second'), link('h', at + b), file('z', 'last'));
    const result = await extract(bytes, directory);
    expect([brief(result), result.entries, result.bytes]).toEqual([[`collision ${at}${b}`, 'hardlink h'], 2, 9]);
    expect([result.omitted[0].name, contents(directory)]).toEqual([merges ? a : undefined, ['first', 'last']]);
    // The second time they meet old files.
    expect(brief(await extract(bytes, directory))).toEqual(brief(result));
    expect(contents(directory)).toEqual(['first', 'last']);
  });

  test('a file and a directory do not replace each other', { tags: tagIf(sampled, 'slow') }, async () => {
    const [one, other] = [fresh(), fresh()];
    const options = { overwrite: 'always' };
    expect(brief(await extract(tar(file(`${a}/x`, 'x'), file(b)), one, options))).toEqual([`collision ${b}`]);
    expect(brief(await extract(tar(file(a, 'x'), file(`${b}/y`)), other, options))).toEqual([`collision ${b}/y`]);
    expect([contents(one), contents(other)]).toEqual([['x'], ['x']]);
  });

  test(`two directories are ${merges ? 'merged' : 'not confused'}, and that is reported`, {
    tags: tagIf(sampled, 'slow'),
  }, async () => {
    const directory = fresh();
    const result = await extract(tar(file(`${a}/x`, '1'), file(`${b}/y`, '2'), file(`${b}/x`, '3')), directory);
    expect([brief(result), contents(directory)]).toEqual(
      merges
        ? [
            [`spelling ${b}`, `collision ${b}/x`],
            ['1', '2'],
          ]
        : [[`collision ${b}/y`, `collision ${b}/x`], ['1']],
    );
  });

  if (merges) {
    test('an old file is replaced under a new spelling, if overwrite allows', {
      tags: tagIf(sampled, 'slow'),
    }, async () => {
      const directory = fresh();
      await extract(tar(file(a, 'old')), directory);
      await expect(extract(tar(file(b, 'new')), directory, { overwrite: 'never' })).rejects.toThrow('already exists');
      expect(brief(await extract(tar(file(b, 'new'), file(a, 'again')), directory))).toEqual([`collision ${a}`]);
      expect(contents(directory)).toEqual(['new']);
    });

    test("a layer's whiteouts delete what was there, and nothing of its own", {
      tags: tagIf(sampled, 'slow'),
    }, async () => {
      const directory = fresh();
      await applyLayer(tar(file(a, 'old'), file('d/x', 'old'), file(`e/${a}`, 'old')), directory, { preserve: false });
      const layer = tar(whiteout(a), file(b, 'renamed'), opaque('d'), file(`d/${b}`, 'new'), whiteout(`e/${a}`));
      expect(brief(await applyLayer(layer, directory, { preserve: false }))).toEqual([]);
      expect(contents(directory)).toEqual(['new', 'renamed']);
    });
  }

  if (!links) return;

  testEach(Object.keys(ATTEMPTS), (name) => tagIf(!sampled || name !== Object.keys(ATTEMPTS)[0], 'slow'))(
    '%s changes nothing outside, and brings nothing in',
    async (name) => {
      for (const [apply, first, second] of [
        [extract, a, b],
        [extract, b, a],
        [applyLayer, a, b],
      ]) {
        const entries = ATTEMPTS[name](first, second, '../out').flat();
        // At once, and then with each entry meeting what an earlier call left.
        for (const parts of [[entries], entries]) {
          const { dest, look } = setUp();
          const before = look();
          for (const part of parts)
            await apply(tar(part), dest, { overwrite: 'always', preserve: false }).catch(refusal);
          expect(look()).toEqual(before);
          expect(contents(dest)).not.toContain('untouched');
        }
      }
    },
  );

  test('whatever the archive, nothing outside changes', { tags: ['slow'] }, async () => {
    const path = fc.array(fc.constantFrom(a, b, 'canary'), { minLength: 1, maxLength: 3 }).map((all) => all.join('/'));
    const target = fc.constantFrom('../out', '../../out', '../out/canary', '../out/new', '..', a, b);
    const made = (make, ...parts) => fc.tuple(...parts).map((args) => make(...args));
    const entry = fc.oneof(
      ...[evil, evilDir, whiteout, opaque].map((make) => made(make, path)),
      { weight: 3, arbitrary: made(symlink, path, target) },
      made(link, path, path),
    );
    const call = fc.tuple(fc.constantFrom(extract, applyLayer), fc.array(entry, { maxLength: 8, size: 'max' }));
    await fc.assert(
      fc.asyncProperty(fc.array(call, { minLength: 1, maxLength: 3 }), async (calls) => {
        const { dest, look } = setUp();
        const before = look();
        for (const [apply, entries] of calls)
          await apply(tar(entries), dest, { overwrite: 'always', preserve: false }).catch(refusal);
        expect(look()).toEqual(before);
        expect(contents(dest)).not.toContain('untouched');
      }),
      settings(runs),
    );
  });

  test('whatever the names, each file is on the disk or is reported', { tags: ['slow'] }, async () => {
    const path = fc.array(fc.constantFrom(a, b, 'c'), { minLength: 1, maxLength: 3 }).map((all) => all.join('/'));
    const isLeaf = (one, _, all) => !all.some((other) => other.startsWith(`${one}/`));
    await fc.assert(
      fc.asyncProperty(fc.uniqueArray(path, { maxLength: 10, size: 'max' }), async (all) => {
        const [paths, directory] = [all.filter(isLeaf), fresh()];
        const { omitted } = await extract(tar(paths.map((each) => file(each, each))), directory);
        const reported = omitted.filter(({ kind }) => kind === 'collision').map((omission) => omission.path);
        expect([...contents(directory), ...reported].sort()).toEqual(paths.sort());
      }),
      settings(runs),
    );
  });
}

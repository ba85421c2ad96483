// Archives from the field that are odd, and that GNU tar and bsdtar both read.
// @module-tag portable
import { chmodSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, concatenate, copy, extract, list, put } from 'overmount/archive';
import { describe, expect, onTestFinished, test } from 'vitest';
import { fails, inSmallChunks, needs, run, tempDir, tempFile } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { device, dir, file, header, link, opaque, resealed, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn, outline, treeOf } from '../../support/tree.js';

const modeOf = (...names) => statSync(join(...names)).mode & 0o7777;
const NO_ID = 2 ** 32 - 1;

function junkAt(at, entry) {
  const block = header(entry);
  block.write('junk', at);
  return resealed(block);
}

async function extracted(source, options) {
  const directory = tempDir();
  await extract(source, directory, options);
  return outline(directory);
}

describe('beside GNU tar and bsdtar', { tags: ['posix'] }, () => {
  needs('tar', 'bsdtar');
  const sized = (flag, size) => header({ ...file('d/'), flag, size, mode: 0o755 });
  const dotted = [dir('./'), file('./top', 't'), file('./d/f', 'f'), link('./d/l', './d/f'), file('././e/g', 'g')];

  test.each([
    ['a v7 directory with a size, before an empty entry', [sized('\0', 1), dir('e/')]],
    ['a file named as a directory, with a size', [sized('0', 1024), file('a'), file('b'), file('c', 'c')]],
    ['such a directory last, with a size that passes the end', [sized('\0', 2 ** 20)]],
    ['an ID of 2^32-1', [file('a', 'a', { uid: NO_ID, gid: NO_ID })]],
    ['text after a PAX time', [file('a', 'a', { mtime: '1700000000.5a' })]],
    ['a bad device number on a file', [file('a', 'a', { pax: [['SCHILY.devmajor', '-1']] })]],
    ['a NUL in a user name', [file('a', 'a', { pax: [['uname', 'a\0b']] })]],
    ['"./", stripped', dotted, 1],
    ['"./" and a directory, stripped', dotted, 2],
    ['a dot further in, stripped', [file('a/./b/c', 'c')], 2],
  ])('%s', async (_name, entries, stripComponents = 0) => {
    const input = tar(entries);
    const ours = await extracted(inSmallChunks(input, 700), { stripComponents });
    expect(ours).not.toEqual({});
    for (const peer of ['tar', 'bsdtar']) {
      const theirs = tempDir();
      run(peer, ['-xf', '-', '-C', theirs, `--strip-components=${stripComponents}`], { input });
      expect(ours, peer).toEqual(outline(theirs));
    }
  });
});

describe('text after a compressed stream', { tags: ['posix'] }, () => {
  needs('tar', 'bsdtar', 'bzip2');
  const whole = tar(file('a', 'a'), file('b', 'b'));
  const signed = (program, input) =>
    Buffer.concat([run(program, ['-c'], { input, encoding: 'buffer' }), Buffer.from('Built on Monday\n')]);

  test('is ignored after bzip2, as both tars ignore it', { tags: ['native'] }, async () => {
    const input = signed('bzip2', whole);
    for (const peer of ['tar', 'bsdtar']) expect(run(peer, ['-tf', tempFile(input)]).trim()).toBe('a\nb');
    expect(await extracted(input)).toEqual({ a: 'a', b: 'b' });
    const names = [];
    for await (const { path } of list(input)) names.push(path);
    expect(names).toEqual(['a', 'b']);
  });

  testEach(
    [
      ['after gzip', 'gzip', whole, extract],
      ['in a layer', 'bzip2', whole, applyLayer],
      ['where it may stand for more entries', 'bzip2', whole.subarray(0, 2048), extract],
    ],
    (_name, program) => tagIf(program === 'bzip2', 'native'),
  )('is named in an error %s, and the entries stay', async (_name, program, bytes, apply) => {
    const directory = tempDir();
    await fails(apply(signed(program, bytes), directory), 'INVALID_ARCHIVE', `followed by data that is not ${program}`);
    expect(outline(directory)).toEqual({ a: 'a', b: 'b' });
  });
});

test.each(['\0', '0'])('a directory with the flag %j may really have the body that it states', async (flag) => {
  for (const body of ['text', Buffer.alloc(1500)]) {
    expect(await extracted(tar(file('d/', body, { flag }), file('a', 'a')))).toEqual({ d: '<dir>', a: 'a' });
  }
});

test('a damaged header is not taken for the body of such a directory', async () => {
  const bytes = tar(header({ ...file('d/'), flag: '\0', size: 512 }), header(file('a')).fill('7', 148, 154), file('b'));
  await fails(extracted(bytes), 'INVALID_ARCHIVE', 'the header at byte 512 is corrupt');
});

test('a layer has the entries that a container runtime finds in it', async () => {
  const directory = tempDir();
  const [v7, ustar] = [header({ ...file('v7/'), flag: '\0', size: 1 }), file('ustar/', header(file('body')))];
  await applyLayer(tar({ ...ustar, mode: 0o755 }, v7, file('after')), directory);
  chmodSync(join(directory, 'v7'), 0o755);
  expect(Object.keys(outline(directory)).sort()).toEqual(['after', 'ustar', 'v7']);
});

test('whiteouts count "./" as the files that they delete do', async () => {
  const directory = treeOf({ a: 'a', b: 'b', 'd/c': 'c' });
  await applyLayer(tar(whiteout('./a'), opaque('./d')), directory, { stripComponents: 1 });
  expect(outline(directory)).toEqual({ b: 'b', d: '<dir>' });
});

describe('a field that the call does not use', () => {
  const owners = [
    [file('a', '', { uid: 2 ** 33 }), 'its uid is out of range: 8589934592'],
    [file('a', '', { pax: [['gid', '-2']] }), 'its gid is out of range: -2'],
    [file('a', '', { pax: [['uid', 'x']] }), 'its uid is not a valid number'],
    [junkAt(116, file('a')), 'its gid is not a valid number'],
  ];

  test.each(owners)('fails only a call that keeps owners (%#)', { tags: ['posix'] }, async (entry, message) => {
    const bytes = tar(entry);
    const owner = { uid: process.getuid(), gid: process.getgid() };
    expect(await extracted(bytes)).toEqual({ a: '' });
    expect(await extracted(bytes, { preserve: true, owner })).toEqual({ a: '' });
    expect(await extracted(bytes, { preserve: true, filter: () => false })).toEqual({});
    expect((await list(bytes).next()).value.path).toBe('a');
    for (const source of [bytes, concatenate([bytes])]) {
      await fails(extract(source, tempDir(), { preserve: true }), 'INVALID_ARCHIVE', `entry "a": ${message}`);
    }
  });

  test('a device number matters only to a device that is made', { tags: ['native'] }, async () => {
    const bytes = tar(device('d', 5000, 0));
    expect((await extract(bytes, tempDir())).omitted).toEqual([{ path: 'd', kind: 'device' }]);
    await fails(extract(bytes, tempDir(), { preserve: true }), 'INVALID_ARCHIVE', 'major number is out of range: 5000');
  });

  test("a link's mode and a hard link's time are not read, but a file's are", { tags: ['posix'] }, async () => {
    const bytes = tar(file('a', 'a'), junkAt(100, symlink('s', 'a')), junkAt(136, link('h', 'a')));
    expect(await extracted(bytes)).toEqual({ a: 'a', s: '-> a', h: 'a' });
    await fails(extracted(tar(junkAt(100, file('a')))), 'INVALID_ARCHIVE', 'its mode is not a valid number');
    await fails(extracted(tar(junkAt(136, file('a')))), 'INVALID_ARCHIVE', 'its time is not a valid number');
  });
});

describe('the modes of directories', { tags: ['posix'] }, () => {
  function useUmask(umask) {
    const before = process.umask(umask);
    onTestFinished(() => process.umask(before));
  }

  test.each([
    ['666', '755'],
    ['640', '750'],
    ['444', '555'],
    ['0', '700'],
    ['744', '744'],
  ])('%s becomes %s, except in a layer', async (stated, expected) => {
    useUmask(0o022);
    const [mode, plain, layer] = [Number.parseInt(stated, 8), tempDir(), tempDir()];
    await extract(tar(dir('d', { mode })), plain);
    await applyLayer(tar(dir('d', { mode })), layer, { preserve: false });
    expect([modeOf(plain, 'd').toString(8), modeOf(layer, 'd')]).toEqual([expected, mode]);
  });

  test.each([
    ['1777', '1777', '1777'],
    ['2775', '2775', '2775'],
    ['2755', '2755', '2755'],
    ['777', '700', '700'],
    ['700', '755', '700'],
    ['777', '700', '755', { directories: { mode: 0o755 } }],
    ['1777', '1777', '777', { drop: ['sticky'] }],
  ])('%s over an existing %s gives %s', async (from, existing, expected, options) => {
    useUmask(0o022);
    const source = treeOf({ 'd/f': 'f' });
    chmodSync(join(source, 'd'), from);
    const bytes = tar(dir('d', { mode: modeOf(source, 'd') }), file('d/f', 'f'));
    for (const write of [
      (target) => copy(`${source}/.`, target, options),
      (target) => copy(`${source}/d`, { root: target, path: '/' }, options),
      (target) => put(bytes, target, '/', { ...options, preserve: false }),
    ]) {
      const target = treeOf({ d: '<dir>' });
      chmodSync(join(target, 'd'), existing);
      const { omitted } = await write(target);
      expect([modeOf(target, 'd').toString(8), filesIn(target), omitted]).toEqual([expected, { 'd/f': 'f' }, []]);
    }
  });
});

// @module-tag portable
import { lstatSync, mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { isNotExist, Root, secureJoin } from 'overmount/sys';
import { describe, expect, onTestFinished, test } from 'vitest';
import { denying, fails, mkfifo, needs, runScript, tempDir } from '../../support/system.js';
import { describeEach, tagged, tagIf, testEach } from '../../support/tags.js';
import { outline } from '../../support/tree.js';

/** A root full of links that point out of it, beside a canary. */
function hostileTree() {
  const outer = tempDir();
  const path = join(outer, 'root');
  mkdirSync(join(path, 'a/b'), { recursive: true });
  writeFileSync(join(outer, 'canary'), 'outside');
  writeFileSync(join(path, 'canary'), 'inside');
  const links = {
    up: '..',
    slash: '/',
    out: outer,
    loop: 'loop',
    'a/rel': '../../canary',
    'a/dir': 'b/',
    gone: '/new',
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(path, name));
  return { outer, path };
}

async function openRoot(path, resolver) {
  const root = await Root.open(path, { resolver });
  onTestFinished(() => root.close());
  return root;
}

describeEach([['auto'], tagged('native', ['walk'])])('Root, with the resolver %s', (resolver) => {
  testEach(['../canary', '/canary', 'up/canary', 'slash/canary', 'a/rel', 'a/dir/../../../../canary'], (unsafePath) =>
    tagIf(!['../canary', '/canary'].includes(unsafePath), 'posix'),
  )('%s stays inside', async (unsafePath) => {
    const root = await openRoot(hostileTree().path, resolver);
    expect(await root.readFile(unsafePath, 'utf8')).toBe('inside');
  });

  test('writes, makes, links, renames and removes, all inside', { tags: ['posix'] }, async () => {
    const { outer, path } = hostileTree();
    const root = await openRoot(path, resolver);
    await root.writeFile('a/rel', 'changed');
    await root.writeFile('gone', 'through a dangling link');
    await root.writeFile('new', '!', { flag: 'a' });
    await root.mkdir('up/x/y', { recursive: true });
    await root.mkdir('slash/x', { recursive: true });
    await root.link('../canary', '/x/hard');
    await root.symlink('/etc', 'x/caf\udce9');
    await root.rename('up/new', 'a/dir/moved');
    await root.remove('out');
    expect(await root.readdir('x')).toEqual(['caf\udce9', 'hard', 'y']);
    expect(await root.readlink('x/caf\udce9')).toBe('/etc');
    expect((await root.stat('a/rel')).nlink).toBe(2);
    expect((await root.lstat('a/rel')).isSymbolicLink()).toBe(true);
    expect((await fails(root.remove('x'), 'SYSTEM', '"x"')).systemCode).toBe('ENOTEMPTY');
    await root.remove('x', { recursive: true });
    await root.remove('x', { force: true });
    expect(outline(outer)).toMatchObject({
      canary: 'outside',
      'root/canary': 'changed',
      'root/a/b/moved': 'through a dangling link!',
    });
    expect(await root.readdir()).toEqual(['a', 'canary', 'gone', 'loop', 'slash', 'up']);
  });

  test('a new file can be read-only, and an exclusive one is not made twice', { tags: ['posix'] }, async () => {
    const root = await openRoot(tempDir(), resolver);
    await root.writeFile('f', 'text', { mode: 0o400, flag: 'wx' });
    await expect(root.writeFile('f', undefined)).rejects.toThrow('expected data to be');
    await fails(root.rename('missing', 'f'), 'SYSTEM', '"missing"');
    expect(await root.stat('f')).toMatchObject({ mode: 0o100400, size: 4 });
    expect((await fails(root.writeFile('f', '', { flag: 'wx' }), 'SYSTEM')).systemCode).toBe('EEXIST');
  });

  test('refuses loops, FIFOs and the root itself', { tags: ['posix'] }, async () => {
    const { path } = hostileTree();
    mkfifo(join(path, 'pipe'));
    const root = await openRoot(path, resolver);
    expect((await fails(root.stat('loop'), 'SYSTEM')).systemCode).toBe('ELOOP');
    expect(isNotExist(await fails(root.readFile('out/canary'), 'SYSTEM', 'out/canary'))).toBe(true);
    await fails(root.writeFile('pipe', 'would block'), 'TYPE_CONFLICT', 'not a regular file');
    for (const name of ['/', '.', 'a/..']) await fails(root.remove(name, { recursive: true }), 'UNSAFE_PATH');
  });

  test('refuses magic links', { tags: ['native'] }, async () => {
    const proc = await openRoot('/proc', resolver);
    expect((await fails(proc.stat('self/root/etc'), 'SYSTEM')).systemCode).toBe('ELOOP');
    expect((await proc.stat('self/status')).isFile()).toBe(true);
  });

  test('a read that has begun outlives its root', { tags: ['posix'] }, async () => {
    const root = await openRoot(hostileTree().path, resolver);
    const reading = root.readFile('canary', 'utf8');
    root.close();
    expect(await reading).toBe('inside');
  });

  test('a closed root says so', async () => {
    const root = await openRoot(tempDir(), resolver);
    root.close();
    await fails(root.readdir(), 'CLOSED');
    await expect(root.stat(7)).rejects.toThrow('expected unsafePath to be a string without NUL, but got 7');
  });
});

test('both resolvers, and secureJoin, give the same answers', { tags: ['posix'] }, async () => {
  const { path } = hostileTree();
  const roots = await Promise.all(['auto', 'walk'].map((resolver) => openRoot(path, resolver)));
  const name = fc.constantFrom('a', 'b', 'rel', 'dir', 'up', 'slash', 'out', 'loop', 'gone', 'canary', '.', '..', '');
  await fc.assert(
    fc.asyncProperty(
      fc.array(name, { maxLength: 6, size: 'max' }),
      fc.constantFrom('stat', 'lstat'),
      async (names, call) => {
        const ask = (root) =>
          root[call](names.join('/')).then(
            ({ ino }) => ino,
            ({ systemCode }) => systemCode,
          );
        const [kernel, walked] = await Promise.all(roots.map(ask));
        expect(walked).toBe(kernel);
        if (call === 'stat' && typeof kernel === 'number')
          expect(lstatSync(await secureJoin(path, names.join('/'))).ino).toBe(kernel);
      },
    ),
    { seed: 3, numRuns: 2000 },
  );
});

describe('under a seccomp filter', { tags: ['native'] }, () => {
  needs('g++');
  test.each(['ENOSYS', 'EPERM'])('that answers openat2 with %s, the walk takes over', (errno) => {
    const script = `
      import { addon } from './dist/sys/addon.js';
      import { Root } from 'overmount/sys';
      const root = await Root.open(${JSON.stringify(hostileTree().path)});
      console.log(addon.hasOpenat2(), await root.readFile('a/rel', 'utf8'));`;
    expect(runScript(script, { wrapper: denying('openat2', errno) })).toBe('false inside\n');
  });
});

describe('secureJoin', { tags: ['posix'] }, () => {
  test('keeps what does not exist, and resolves what does', async () => {
    const { outer, path } = hostileTree();
    expect(await secureJoin(path, 'a/dir/none/../x')).toBe(join(path, 'a/b/x'));
    expect(await secureJoin(`${path}/`, 'out/canary')).toBe(join(path, outer, 'canary'));
    expect(await secureJoin(path, 'none/../a/rel/below')).toBe(join(path, 'canary/below'));
    expect(statSync(await secureJoin(path, '../..')).ino).toBe(statSync(path).ino);
    expect(readFileSync(await secureJoin('/', join(path, 'a/rel')), 'utf8')).toBe('outside');
    expect((await fails(secureJoin(path, 'loop/x'), 'SYSTEM', 'too many levels')).systemCode).toBe('ELOOP');
  });

  test("works over a caller's own lstat and readlink", async () => {
    const links = { '/r/lib': '/usr/lib', '/r/usr': '../../opt' };
    const fs = {
      lstat(path) {
        if (path === '/r/secret') throw new Error('no entry');
        if (!links[path]) throw Object.assign(new Error('absent'), { code: 'ENOENT' });
        return { isSymbolicLink: () => true };
      },
      readlink: async (path) => links[path],
    };
    expect(await secureJoin('/r', 'lib/x', { fs })).toBe('/r/opt/lib/x');
    await expect(secureJoin('/r', 'secret', { fs })).rejects.toThrow('no entry');
  });
});

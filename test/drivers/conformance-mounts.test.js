import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { listMounts, Repository, wipe } from 'overmount';
import { setXattr } from 'overmount/sys';
import { describe, expect, test, vi } from 'vitest';
import { command } from '../support/cli.js';
import {
  archive,
  dockerFiles,
  loadLayers,
  MOUNTING_DRIVERS,
  openRepo,
  openRepoAt,
  placeFor,
  STACKING_DRIVERS,
} from '../support/images.js';
import { checkedState, expectIdle } from '../support/state.js';
import { denying, fails, mountTable, needs, run, tempDir, tempFile } from '../support/system.js';
import { describeEach, slowUnlessOverlay, slowUnlessOverlayOrErofs } from '../support/tags.js';
import { acl, file, tar } from '../support/tar.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount', 'g++', 'setpriv');

const numbered = (count) => Array.from({ length: count }, (_, at) => tar(file('top', `${at}`), file(`own/${at}`)));

/** Mounts through the command, with or without the new mount API. */
function mountWith(api, root, name) {
  const [program, ...args] = [...(api === 'mount(2)' ? denying('fsopen', 'ENOSYS') : []), ...command().argv];
  const path = run(program, [...args, '--root', root, 'mount', name]).trimEnd();
  if (api === 'its own way of mounting') return path;
  const line = mountTable('mountinfo')
    .split('\n')
    .findLast((each) => each.includes(`/mount/${path.split('/').at(-1)} `));
  expect(line).toMatch(api === 'mount(2)' ? /lowerdir=\d+/ : /lowerdir(\+=\/|=\d+)/);
  return path;
}

describe.each(['overlay', 'erofs'])("with the kernel's overlay under %s", { tags: ['slow'] }, (driver) => {
  test('499 layers mount, under a container too, by either API; past 500 the error says so', async () => {
    const repo = await openRepo({ driver });
    const layers = numbered(501);
    const image = await loadLayers(repo, layers.slice(0, 499));
    for (const api of ['fsopen', 'mount(2)']) {
      for (const subject of [image, await repo.containers.create(image)]) {
        const path = mountWith(api, repo.path, subject.id);
        expect([readFileSync(join(path, 'top'), 'utf8'), readdirSync(join(path, 'own')).length]).toEqual(['498', 499]);
        expect(await subject.unmount()).toBe(false);
      }
    }
    await fails((await loadLayers(repo, layers)).mount(), 'IMAGE_CANNOT_BE_COMPOSED', /501 layers.*at most 500/);
  });
});

test.each(MOUNTING_DRIVERS.filter((name) => name !== 'overlay' && name !== 'erofs'))(
  'with the %s driver, 499 layers mount, under a container too',
  { tags: ['slow', 'pool'] },
  async (driver) => {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, numbered(499));
    for (const subject of [image, await repo.containers.create(image)]) {
      const { path } = await subject.mount();
      expect([readFileSync(join(path, 'top'), 'utf8'), readdirSync(join(path, 'own')).length]).toEqual(['498', 499]);
    }
    await repo.close();
  },
);

describeEach(MOUNTING_DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', { tags: ['pool'] }, (driver) => {
  const isKernels = driver === 'overlay' || driver === 'erofs';

  describe.each(isKernels ? ['fsopen', 'mount(2)'] : ['its own way of mounting'])('with %s', (api) => {
    test.each([
      ['a colon, a comma, a backslash and spaces', 'a:b,upperdir=x \\:c "d"'],
      ['over 255 bytes', `${'x'.repeat(200)}/${'y'.repeat(200)}`],
    ])('a store path with %s mounts', { tags: slowUnlessOverlay(driver) }, async (_name, name) => {
      const repo = await openRepoAt(join(placeFor(driver), name), { driver });
      const container = await repo.containers.create(await loadLayers(repo, numbered(2)));
      const path = mountWith(api, repo.path, container.id);
      writeFileSync(join(path, 'new'), 'written');
      expect(outline(path)).toMatchObject({ top: '1', new: 'written' });
      expect(await container.changes()).toEqual([{ kind: 'added', path: '/new' }]);
      expect(await container.unmount()).toBe(false);
    });
  });

  test('a default ACL or a setgid bit above the store does not leak into layers', async () => {
    const parent = placeFor(driver);
    run('chgrp', ['50', parent]);
    run('chmod', ['2777', parent]);
    setXattr(parent, 'system.posix_acl_default', acl(5));
    const repo = await openRepoAt(join(parent, 'store'), { driver });
    const container = await repo.containers.create(await loadLayers(repo, numbered(1)));
    const tree = snapshot((await container.mount()).path);
    expect(Object.values(tree).map(({ gid, xattrs }) => [gid, xattrs])).toEqual(Array(4).fill([0, {}]));
  });

  test('an image cannot be written to, and a container can', { tags: ['pool-sample'] }, async () => {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, numbered(2));
    const [sealed, open] = [await image.mount(), await (await repo.containers.create(image)).mount()];
    expect(() => writeFileSync(join(sealed.path, 'top'), 'changed')).toThrow(/EROFS/);
    writeFileSync(join(open.path, 'top'), 'changed');
    expect([outline(sealed.path).top, outline(open.path).top]).toEqual(['1', 'changed']);
    expect((await listMounts(repo)).map(({ path }) => path).sort()).toEqual([sealed.path, open.path].sort());
    await Promise.all([sealed.close(), open.close()]);
    expect([await sealed.mounted(), await open.mounted()]).toEqual([false, false]);
    await expectIdle(repo);
    await checkedState(repo.path);
    await wipe(repo);
    expect(readdirSync(join(repo.path, 'layers'))).toEqual([]);
  });
});

describeEach(STACKING_DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', (driver) => {
  test('without CAP_SYS_ADMIN, the error names the capability and the alternatives', async () => {
    const cli = command('--driver', driver);
    const path = tempFile(await archive(dockerFiles({ layers: numbered(1), tags: ['app:1'] })));
    const powerless = (...args) => run('setpriv', ['--bounding-set', '-sys_admin', ...cli.argv, ...args]);
    const advice = /overmount: .*CAP_SYS_ADMIN.*--cap-add SYS_ADMIN.*virtual/;
    expect(() => powerless('mount', path)).toThrow(advice);
    cli.ok('load', '-i', path);
    expect(() => powerless('mount', 'app:1')).toThrow(advice);
    expect(powerless('images')).toContain('docker.io/library/app');
  });
});

test('a store that lies on overlayfs gets a driver that works, or is told to use a volume', async () => {
  const base = tempDir();
  const [target, upper] = ['target', 'upper'].map((name) => mkdirSync(join(base, name), { recursive: true }));
  await (await openRepo()).newMount({ target, lower: [], upper }).open();
  await fails(
    Repository.open(join(target, 'store'), { driver: 'overlay' }),
    'UNSUPPORTED',
    /lies on overlayfs.*volume/,
  );
  expect((await Repository.open(join(target, 'chosen'))).driver).toBe('fuse-overlayfs');
  // With no such program to be found.
  vi.stubEnv('PATH', base);
  const onWarning = vi.fn();
  const last = await Repository.open(join(target, 'last'), { onWarning }).finally(() => vi.unstubAllEnvs());
  expect(last.driver).toBe('vfs');
  expect(onWarning).toHaveBeenCalledWith(expect.stringContaining('falls back on vfs'));
  expect((await Repository.open(join(target, 'store'), { virtual: true })).isVirtual()).toBe(true);

  await Repository.open(join(upper, 'made-elsewhere'));
  await fails(Repository.open(join(target, 'made-elsewhere')), 'UNSUPPORTED', /lies on overlayfs.*volume/);
});

// What is particular to the erofs driver and to mounting in place. The rest is in the conformance tests.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { check, gc, mountArchive, Repository } from 'overmount';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { command } from '../../support/cli.js';
import { archive, dockerFiles, Layout, loadLayers, openRepo } from '../../support/images.js';
import { checkedState } from '../../support/state.js';
import { denying, fails, mountsUnder, needs, run, runScript, tempDir, tempFile } from '../../support/system.js';
import { file, link, opaque, sha256, sparse, tar, whiteout } from '../../support/tar.js';
import { filesIn, treeOf } from '../../support/tree.js';

needs('mount', 'losetup');

const base = tar(file('a', 'base'), file('gone'), file('d/old'));
const top = tar(
  whiteout('gone'),
  opaque('d'),
  link('b', 'a'),
  sparse('s', 3, [[1, 'x']]),
  file('cut', 'no padding'),
).subarray(0, -1526);
const FILES = { a: 'base', b: 'base', s: '\0x\0', cut: 'no padding' };
const erofsRepo = () => openRepo({ driver: 'erofs' });
const loopsUnder = (directory) =>
  run('losetup', ['-nO', 'BACK-FILE'])
    .split('\n')
    .filter((path) => path.startsWith(directory));

test('a sealed layer is its tar and an index', async () => {
  const [layer] = await (await loadLayers(await erofsRepo(), [base])).layers();
  expect(fs.readFileSync(layer.path)).toEqual(base);
  expect(fs.readdirSync(dirname(layer.path)).sort()).toEqual([
    'blobs',
    'index.erofs',
    'index.sum',
    'layer.json',
    'layer.tar',
  ]);
});

test("images share a layer's mount, which goes with its last user", async () => {
  const repo = await erofsRepo();
  const [small, large] = [await loadLayers(repo, [base]), await loadLayers(repo, [base, top])];
  const shared = () => mountsUnder(join(repo.path, 'shared')).map((path) => path.split('/').at(-2));
  const mounts = [await small.mount(), await large.mount()];
  expect(shared()).toEqual([small.layerId, large.layerId]);
  await mounts[1].close();
  expect(shared()).toEqual([small.layerId]);
  await mounts[0].close();
  expect([mountsUnder(repo.path), fs.readdirSync(join(repo.path, 'shared'))]).toEqual([[], []]);

  for (const tidy of [() => gc(repo), () => Promise.all([large.remove(), small.remove()])]) {
    run('umount', [(await large.mount({ persistent: true })).path]);
    await tidy();
    expect(mountsUnder(repo.path)).toEqual([]);
  }
});

test.each(['layer.tar', 'index.erofs', 'index.sum'])(
  'damage to %s is found, and healed by loading again',
  async (name) => {
    const repo = await erofsRepo();
    const [layer] = await (await loadLayers(repo, [base, top])).layers();
    const healthy = await checkedState(repo.path);
    const path = join(dirname(layer.path), name);
    const bytes = fs.readFileSync(path);
    bytes[bytes.length - 9] ^= 1;
    fs.writeFileSync(path, bytes);
    expect(await check(repo, { repair: true })).toMatchObject({
      ok: true,
      problems: [{ id: layer.id, outcome: 'removed' }],
    });
    await loadLayers(repo, [base, top]);
    expect(await checkedState(repo.path)).toEqual(healthy);
  },
);

test('on overlayfs, loop devices are used and clear themselves, and a container is told to use a volume', async () => {
  const [target, upper] = [treeOf({}), treeOf({})];
  await (await openRepo()).newMount({ target, lower: [], upper }).open();
  const repo = await Repository.open(join(target, 'store'), { driver: 'erofs', sync: false });
  const image = await loadLayers(repo, [base, top]);
  const mount = await image.mount();
  expect([filesIn(mount.path), loopsUnder(repo.path).length]).toEqual([FILES, 4]);
  await mount.close();
  await expect.poll(() => loopsUnder(repo.path), { timeout: 20_000 }).toEqual([]);
  await fails(repo.containers.create(image), 'UNSUPPORTED', 'volume');
});

describe('where EROFS cannot work', () => {
  needs('g++');
  test('the error says why, and names the driver that will', () => {
    const [program, ...args] = [...denying('fsopen', 'ENOSYS'), ...command().argv];
    expect(() => run(program, [...args, '--driver', 'erofs', 'images'])).toThrow(
      /EROFS cannot be used: the mount API .* the overlay driver/,
    );
    expect(run(program, [...args, 'info'])).toMatch(/driver: +overlay.*EROFS +no: /s);
  });
});

describe('mountArchive', () => {
  function ownTmpdir() {
    const directory = fs.mkdirSync(join(tempDir(), 'tmp'), { recursive: true });
    vi.stubEnv('TMPDIR', directory);
    onTestFinished(() => vi.unstubAllEnvs());
    return directory;
  }

  const oci = () => {
    const layout = new Layout();
    return archive(layout.finish(layout.image({ layers: [base, top] })));
  };

  test.each([
    [
      'a plain tar',
      () =>
        tar(file('a', 'base'), link('b', 'a'), sparse('s', 3, [[1, 'x']]), file('cut', 'no padding')).subarray(
          0,
          -1526,
        ),
    ],
    ['a Docker archive', () => archive(dockerFiles({ layers: [base, top] }))],
    ['an OCI archive', oci],
  ])('mounts %s where it lies, and leaves one mount and no file', async (_name, make) => {
    const path = tempFile(await make());
    const scratch = ownTmpdir();
    const mount = await mountArchive(path);
    try {
      expect([filesIn(mount.path), mountsUnder(scratch), fs.readdirSync(scratch).length]).toEqual([
        FILES,
        [mount.path],
        1,
      ]);
      expect(fs.statSync(dirname(mount.path)).mode & 0o777).toBe(0o700);
      expect(() => fs.writeFileSync(join(mount.path, 'a'), '')).toThrow('EROFS');
    } finally {
      await mount.close();
    }
    expect(fs.readdirSync(scratch)).toEqual([]);
  });

  test.each([
    [
      'a wrong digest',
      () => archive(dockerFiles({ layers: [base, top], blobs: [base, base] })),
      'DIGEST_MISMATCH',
      `layer ${sha256(top)}`,
    ],
    ['a compressed archive', () => gzipSync(base), 'UNSUPPORTED', 'load it'],
    [
      'a compressed layer',
      () => archive(dockerFiles({ layers: [base], blobs: [gzipSync(base)] })),
      'UNSUPPORTED',
      'compressed with gzip',
    ],
    ['an escaping name', () => tar(file('../x')), 'UNSAFE_PATH', 'climbs out'],
    [
      'two images',
      () => archive(dockerFiles({ layers: [base], tags: ['a:1'] }, { layers: [top] })),
      'AMBIGUOUS',
      'docker.io/library/a:1',
    ],
  ])('refuses %s', async (_name, make, code, message) => {
    const [path, scratch] = [tempFile(await make()), ownTmpdir()];
    await fails(mountArchive(path), code, message);
    expect([mountsUnder(scratch), fs.readdirSync(scratch)]).toEqual([[], []]);
  });

  test('the command mounts once, loads nothing, and unmounts by either path', async () => {
    const cli = command();
    const path = tempFile(await archive(dockerFiles({ layers: [base, top], tags: ['a:1'] }, { layers: [base] })));
    const mount = () => cli.ok('mount', '--in-place', '--image', 'a:1', path);
    const mounted = mount();
    expect([filesIn(mounted), mount(), mountsUnder(cli.root), cli.ok('layers', '-q')]).toEqual([
      FILES,
      mounted,
      [mounted],
      '',
    ]);
    expect(JSON.parse(cli.ok('mount', '--json'))).toEqual([{ layerId: null, path: mounted, users: 1 }]);
    for (const name of [path, mounted, '--all']) {
      cli.ok('unmount', name);
      expect(mountsUnder(cli.root)).toEqual([]);
      cli.ok('unmount', name);
      mount();
    }
  });

  test('what is left of it after a reboot does not hide the mount of the loaded archive', () => {
    const [cli, path] = [command(), tempFile(base)];
    cli.ok('mount', path);
    run('umount', [cli.ok('mount', '--in-place', path)]);
    cli.ok('unmount', path);
    expect(mountsUnder(cli.root)).toEqual([]);
  });

  test("a dead process's mount is removed by the next one", () => {
    const env = { ...process.env, TMPDIR: tempDir() };
    const mount = `const mount = await (await import('overmount')).mountArchive(${JSON.stringify(tempFile(base))})`;
    runScript(mount, { env });
    expect(mountsUnder(env.TMPDIR)).toHaveLength(1);
    runScript(`${mount}; await mount.close()`, { env });
    expect(fs.readdirSync(env.TMPDIR)).toEqual([]);
  });
});

// What overmount/archive can do only as root.
// @module-tag root
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { applyLayer, extract, generate, layerChanges, list, mkdir, pack, put } from 'overmount/archive';
import { expect, onTestFinished, test } from 'vitest';
import { DRIVERS, loadLayers, openRepo } from '../support/images.js';
import { fails, needs, run, tempDir, written } from '../support/system.js';
import { describeEach, slowUnlessOverlayOrErofs } from '../support/tags.js';
import { acl, dir, file, members, namesIn, opaque, tar, whiteout } from '../support/tar.js';
import { filesIn, snapshot, treeOf } from '../support/tree.js';

needs('mount');

const maps = {
  uidMap: [{ containerId: 0, hostId: 100000, size: 1000 }],
  gidMap: [{ containerId: 0, hostId: 200000, size: 1000 }],
};
const owners = (root, ...names) => names.map((name) => snapshot(root)[name]).map(({ uid, gid }) => `${uid}:${gid}`);

test('ID maps apply to owners, implied directories and ACLs, and are undone by packing', async () => {
  const root = tempDir();
  await put(tar(file('a/f', '', { uid: 5, gid: 6, xattrs: { 'system.posix_acl_access': acl(7) } })), root, 'in', maps);
  await mkdir(root, 'in/made', { ...maps, owner: { uid: 1, gid: 2 } });
  expect(owners(root, '.', 'in', 'in/a', 'in/a/f', 'in/made')).toEqual([
    '0:0',
    '100000:200000',
    '100000:200000',
    '100005:200006',
    '100001:200002',
  ]);
  expect(Buffer.from(snapshot(root)['in/a/f'].xattrs['system.posix_acl_access'], 'latin1').readUInt32LE(16)).toBe(
    100007,
  );
  const seen = [];
  for await (const { uid, gid, xattrs } of list(pack(root, { ...maps, include: ['in/a/f'] }))) {
    seen.push([uid, gid, xattrs.get('system.posix_acl_access').readUInt32LE(16)]);
  }
  expect(seen).toEqual([[5, 6, 7]]);
  await fails(put(tar(file('g', '', { uid: 1000 })), root, '/', maps), 'UNMAPPED_ID', 'entry "g": uid 1000');
  await put(tar(file('h', '', { uid: 9 })), root, '/', { uidMap: [{ containerId: 9, hostId: 19, size: 1 }] });
  expect(owners(root, 'h')).toEqual(['19:0']);
  await expect(put(tar(), root, '/', { uidMap: [...maps.uidMap, ...maps.uidMap] })).rejects.toThrow('do not overlap');
});

test("an owner for files alone leaves directories the caller's", async () => {
  const root = tempDir();
  await extract(tar(dir('d', { uid: 9 }), file('d/f', '', { uid: 9, mode: 0o4755 })), root, {
    files: { owner: { uid: 3, gid: 4 } },
  });
  expect([...owners(root, 'd', 'd/f'), snapshot(root)['d/f'].mode & 0o4000]).toEqual(['0:0', '3:4', 0]);
});

test("a tar is unpacked into a running container's root, and its mounts", async () => {
  const rootfs = treeOf({ volume: '<dir>', data: '-> /volume' });
  const script = `
    import { mount } from 'overmount/sys';
    await mount({ type: 'tmpfs', target: ${JSON.stringify(join(rootfs, 'volume'))} });
    console.log('ready');
    process.stdin.resume();`;
  const child = spawn('unshare', ['-m', process.execPath, '--input-type=module', '-e', script], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  onTestFinished(() => child.stdin.end() && once(child, 'exit'));
  await once(child.stdout, 'data');
  const root = `/proc/${child.pid}/root${rootfs}`;
  await put(generate({ f: 'live' }), root, '/data');
  expect([readFileSync(`${root}/volume/f`, 'utf8'), readdirSync(join(rootfs, 'volume'))]).toEqual(['live', []]);
});

test('a whiteout stops at a mount point', async () => {
  const root = treeOf({ 'd/mounted': '<dir>' });
  run('mount', ['--bind', treeOf({ precious: 'data' }), join(root, 'd/mounted')]);
  expect((await fails(applyLayer(tar(whiteout('d')), root), 'SYSTEM', 'entry "d"')).systemCode).toBe('EBUSY');
  expect(filesIn(root)).toEqual({ 'd/mounted/precious': 'data' });
});

describeEach(DRIVERS, slowUnlessOverlayOrErofs)('layers of a %s repository', (driver) => {
  const tars = [
    tar(file('a', '1'), file('d/b', '1')),
    tar(file('c', '2'), opaque('d')),
    tar(file('a', '3'), file('e/f', '3')),
  ];

  test('are exported against any ancestor, filtered, with or without data', async () => {
    const [bottom, , top] = await (await loadLayers(await openRepo({ driver }), tars)).layers();
    const exported = (options) => written((stream) => top.pack(stream, options));
    expect(await namesIn(await exported({ since: bottom }))).toEqual(['a', 'c', 'd/', 'd/.wh.b', 'e/', 'e/f']);
    expect(await namesIn(await exported({ since: null }))).toEqual(['a', 'c', 'd/', 'e/', 'e/f']);
    const all = await members(await exported({ spec: { include: ['e'], rebase: 'x' }, data: false }));
    expect(all.map(({ name, size }) => [name, size])).toEqual([
      ['x/e/', 0],
      ['x/e/f', 0],
    ]);
  });

  test('take a filtered import', async () => {
    const repo = await openRepo({ driver });
    const layer = await repo.createLayer();
    await layer.unpack(tars[2], { spec: { exclude: ['a'], strip: 'e', rebase: 'to' } });
    expect(
      (await namesIn(await written((stream) => layer.pack(stream)))).filter((name) => !name.endsWith('/')),
    ).toEqual(['to/f']);
  });

  test('count "./" among the components that an import strips', async () => {
    const layer = await (await openRepo({ driver })).createLayer();
    await layer.unpack(tar(file('./top'), file('./d/f')), { stripComponents: 1 });
    const names = await namesIn(await written((stream) => layer.pack(stream)));
    expect(names.filter((name) => !name.endsWith('/')).sort()).toEqual(['d/f', 'top']);
  });
});

test("layerChanges reads overlayfs's own marks", async () => {
  const repo = await openRepo();
  const container = await repo.containers.create(await loadLayers(repo, [tar(file('a'), file('d/b'))]));
  const { path } = await container.mount();
  for (const name of ['a', 'd']) rmSync(join(path, name), { recursive: true });
  await mkdir(path, 'd');
  writeFileSync(join(path, 'd/c'), '');
  const [lower, upper] = await (await container.layer()).chain();
  const found = await layerChanges(upper.path, [lower.path]);
  expect(found.map(({ kind, path: name }) => `${kind} ${name}`)).toEqual([
    'deleted /a',
    'modified /d',
    'deleted /d/b',
    'added /d/c',
  ]);
});

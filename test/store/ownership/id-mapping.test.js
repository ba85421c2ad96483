import * as fs from 'node:fs';
import { join } from 'node:path';
import { check, Repository } from 'overmount';
import { describe, expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { newDisk } from '../../support/disk.js';
import { archive, dockerFiles, loadLayers, MOUNTING_DRIVERS, openRepo } from '../../support/images.js';
import { machine, SUBORDINATE } from '../../support/machine.js';
import { exported } from '../../support/stack.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { denying, fails, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { describeEach, slowUnlessOverlayOrErofs } from '../../support/tags.js';
import { acl, CAPABILITY, dir, file, link, members, sha256, symlink, tar } from '../../support/tar.js';
import { snapshot } from '../../support/tree.js';

needs('mount', 'g++', 'newuidmap');

const from = (hostId, size = 65536) => [{ containerId: 0, hostId, size }];
const maps = (hostId) => ({ uidMap: from(hostId), gidMap: from(hostId + 100000) });
const layers = [
  tar(
    [
      dir('./', { uid: 1 }),
      file('su', 'x', { uid: 7, gid: 8, mode: 0o6755 }),
      link('su2', 'su'),
      symlink('sh', 'su', { uid: 9 }),
    ],
    file('ping', 'x', { mode: 0o755, xattrs: { 'security.capability': CAPABILITY } }),
  ),
  tar(
    dir('home', { uid: 1000 }),
    file('home/shared', 'x', { mode: 0o755, xattrs: { 'system.posix_acl_access': acl(5) } }),
  ),
];

/** As the host sees it, a mapped capability holds only for the container's root. */
function capabilityFor(root) {
  const bytes = Buffer.concat([CAPABILITY], 24);
  bytes.writeUInt32LE(root, 20);
  bytes[3] = 3;
  return bytes.toString('latin1');
}

function expectShifted(path, by) {
  expect(snapshot(path)).toMatchObject({
    '.': { uid: by + 1, gid: by + 100000 },
    su: { uid: by + 7, gid: by + 100008, mode: 0o6755 },
    su2: { linkedTo: 'su' },
    sh: { uid: by + 9 },
    ping: { xattrs: { 'security.capability': capabilityFor(by) } },
    'home/shared': { xattrs: { 'system.posix_acl_access': acl(by + 5).toString('latin1') } },
  });
}

describeEach(MOUNTING_DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', (driver) => {
  test("a store's mapping shows in images and containers, and a container's own wins", async () => {
    const repo = await openRepo({ driver, ...maps(1000000) });
    const image = await loadLayers(repo, layers);
    const [usual, own, host] = await Promise.all(
      [{}, maps(2000000), { uidMap: [], gidMap: [] }].map((options) => repo.containers.create(image, options)),
    );
    expectShifted((await image.mount()).path, 1000000);
    expectShifted((await usual.mount()).path, 1000000);
    expectShifted((await own.mount()).path, 2000000);
    expect([snapshot((await host.mount()).path).su.uid, host.uidMap, own.gidMap]).toEqual([7, [], from(2100000)]);
    for (const container of [usual, own]) {
      expect([await container.changes(), await exported(container)]).toEqual([[], await exported(image)]);
    }
    expect(
      listing(repo).filter((name) => name.includes('owners-')),
      'nothing is copied for the sake of owners',
    ).toEqual([]);
    await repo.close();
    await checkedState(repo.path);
  });

  test('without ID-mapped mounts, a copy shows the same', async () => {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, layers);
    const container = await repo.containers.create(image, maps(2000000));
    const config = tempFile('[storage.options]\nremap-uids = "0:1000000:65536"\nremap-gids = "0:1100000:65536"');
    const [program, ...args] = [
      ...denying('mount_setattr', 'ENOSYS'),
      ...command().argv,
      '--root',
      repo.path,
      '--config',
      config,
    ];
    expectShifted(run(program, [...args, 'mount', image.id]).trim(), 1000000);
    expectShifted(run(program, [...args, 'mount', container.id]).trim(), 2000000);
    await fails(image.mount(), 'MOUNT_EXISTS', 'another ID mapping');
    run(program, [...args, 'unmount', '--all']);
    await expectIdle(repo);
  });

  test('a commit maps owners back, and refuses one that the container cannot have', {
    tags: ['pool', 'pool-sample'],
  }, async () => {
    const repo = await openRepo({ driver });
    const container = await repo.containers.create(await loadLayers(repo, layers), maps(1000000));
    const { path } = await container.mount();
    for (const name of ['by-host-root', 'by-user']) fs.writeFileSync(join(path, name), '');
    fs.chownSync(join(path, 'by-user'), 1000033, 1100044);
    fs.renameSync(join(path, 'ping'), join(path, 'pong'));
    await (await container.layer()).unpack(tar(file('unpacked/file', '', { uid: 55 })));
    expect([snapshot(path).unpacked.uid, snapshot(path)['unpacked/file'].uid]).toEqual([1000000, 1000055]);
    const image = await container.commit();
    const all = await image.layers();
    expect(all.slice(0, 2).map(({ digest }) => digest)).toEqual(layers.map(sha256));
    const owners = (await members(await written((stream) => all[2].pack(stream)))).map(
      ({ name, uid, gid }) => `${name} ${uid}:${gid}`,
    );
    expect(owners).toEqual([
      './ 1:0',
      'by-host-root 0:0',
      'by-user 33:44',
      '.wh.ping 0:0',
      'pong 0:0',
      'unpacked/ 0:0',
      'unpacked/file 55:0',
    ]);
    expect(snapshot((await image.mount()).path).pong.xattrs).toEqual({
      'security.capability': CAPABILITY.toString('latin1'),
    });

    fs.chownSync(join(path, 'by-user'), 999, 1100000);
    await fails(container.commit(), 'UNMAPPED_ID', '"/by-user": uid 999 is outside every range');
  });

  test('a layer on top of a mapped one shows its own mapping', { tags: ['pool'] }, async () => {
    const repo = await openRepo({ driver, ...maps(1000000) });
    const container = await repo.containers.create(await loadLayers(repo, layers), maps(2000000));
    const layer = await repo.createLayer('above', { parent: container.layerId });
    expectShifted((await layer.mount()).path, 1000000);
    expect(await layer.changes()).toEqual([]);
  });
});

describe('on XFS, which shows each ACL a second time', () => {
  needs('mkfs.xfs');
  // With a mapping, the kernel's own copy-up spoils an ACL there: see docs/identity.md.
  test.each([
    ['overlay', {}],
    ['vfs', maps(1000000)],
  ])('%s keeps an ACL, commits it once, and finds no damage', async (driver, mapping) => {
    const repo = await Repository.open(join(newDisk('xfs').path, 'store'), { driver, sync: false });
    const container = await repo.containers.create(await loadLayers(repo, layers), mapping);
    const { path } = await container.mount();
    if (mapping.uidMap) expectShifted(path, 1000000);
    fs.appendFileSync(join(path, 'home/shared'), 'more');
    const top = (await (await container.commit()).layers()).at(-1);
    const names = `${await written((stream) => top.pack(stream))}`.match(/SCHILY\.xattr\.[\w.]+/g);
    expect([names, (await check(repo)).problems]).toEqual([['SCHILY.xattr.system.posix_acl_access'], []]);
  });
});

const listing = (repo) => run('find', [join(repo.path, 'layers'), '-maxdepth', '3']).split('\n');

test("a damaged record is rebuilt with its container's mapping", async () => {
  const repo = await openRepo();
  const { id } = await repo.containers.create(await loadLayers(repo, layers), maps(1000000));
  for (const kind of ['layer', 'container']) fs.writeFileSync(join(repo.path, `${kind}s`, id, `${kind}.json`), '{');
  expect((await check(repo, { repair: true })).ok).toBe(true);
  const container = await repo.containers.get(id);
  expect([container.uidMap, await container.changes()]).toEqual([from(1000000), []]);
});

describe('automatic ranges', () => {
  const idPool = {
    ranges: [
      { start: 500000, size: 3000 },
      { start: 100000, size: 2500 },
    ],
    minSize: 1000,
    maxSize: 2000,
  };
  const small = tar(file('etc/passwd', 'root:x:0:0::/:\nnobody:x:65534:65534::/:\n'));
  const spansOf = ({ uidMap }) =>
    uidMap.map(({ containerId, hostId, size }) => `${containerId}:${hostId}:${size}`).join();

  test('are sized from the image, go round what is taken, and are used again', async () => {
    const repo = await openRepo({ idPool });
    const make = async (bytes, options = { autoMap: true }) =>
      repo.containers.create(await loadLayers(repo, [bytes]), options);
    await make(small, { uidMap: from(101000, 100), gidMap: from(101000, 100) });
    const first = await make(small);
    const [byFile, byAccount] = [
      await make(tar(file('f', '', { gid: 1499 }))),
      await make(tar(file('etc/group', 'staff:x:1199:\r\n'))),
    ];
    expect([first, byFile, byAccount].map(spansOf)).toEqual([
      '0:100000:1000',
      '0:101100:1400,1400:500000:100',
      '0:500100:1200',
    ]);
    expect([byFile.gidMap, snapshot((await byFile.mount()).path).f.gid]).toEqual([byFile.uidMap, 500099]);

    await fails(
      make(tar(file('f', '', { uid: 2000 }))),
      'IDS_EXHAUSTED',
      'needs 2001 IDs, and the most for a container is 2000',
    );
    await fails(make(small, { autoMap: { size: 1701 } }), 'IDS_EXHAUSTED', 'needs 1701 uids, and 1700 are free');
    await first.remove();
    expect(spansOf(await make(small, { autoMap: { size: 10 } }))).toBe('0:100000:10');
  });

  test("count the IDs in ACLs, and go round those of podman's containers", async () => {
    const graph = tempDir();
    for (const what of ['images', 'containers']) fs.mkdirSync(join(graph, `overlay-${what}`));
    const map = [{ container_id: 0, host_id: 500000, size: 1024 }];
    const theirs = [{ id: 'a'.repeat(64), uidmap: map, gidmap: map }];
    fs.writeFileSync(join(graph, 'overlay-containers/containers.json'), JSON.stringify(theirs));
    const repo = await openRepo({ additionalStores: [graph], idPool: { ranges: [{ start: 500000, size: 65536 }] } });
    const image = await loadLayers(repo, [tar(file('f', '', { xattrs: { 'system.posix_acl_access': acl(5000) } }))]);
    expect((await repo.containers.create(image, { autoMap: true })).uidMap).toEqual(from(501024, 5001));
  });

  test('never overlap, whoever asks at once', async () => {
    const { path } = await openRepo();
    const repos = await Promise.all([1, 2, 3, 4, 5].map(() => Repository.open(path, { idPool, sync: false })));
    const { id } = await loadLayers(repos[0], [small]);
    const all = await Promise.all(repos.map((repo) => repo.containers.create(id, { autoMap: true })));
    const ids = all.flatMap(({ uidMap }) =>
      uidMap.flatMap(({ hostId, size }) => Array.from({ length: size }, (_, at) => hostId + at)),
    );
    expect([ids.length, new Set(ids).size]).toEqual([5000, 5000]);
  });

  test.each([
    ['root', false, 'containers:700000:70000', '0:700000:1024'],
    ['a user', true, '', '0:1:1024'],
  ])('come from the subordinate IDs for %s', async (_who, user, line, expected) => {
    const here = machine({
      'etc/subuid': SUBORDINATE['etc/subuid'] + line,
      'etc/subgid': SUBORDINATE['etc/subgid'] + line,
    });
    fs.writeFileSync(join(here.home, 'in.tar'), await archive(dockerFiles({ layers, tags: ['app:1'] })));
    const script = `cd; export OVERMOUNT_ROOT=store; overmount load -i in.tar >&2; id=$(overmount create --userns=auto app:1)
      stat -c %u "$(overmount mount $id)/su"; overmount diff $id; overmount containers --json`;
    const [owner, ...json] = here
      .ok([...(user ? ['overmount', 'unshare'] : []), 'sh', '-ec', script], { user })
      .split('\n');
    const [container] = JSON.parse(json.join(''));
    expect([spansOf(container), Number(owner)]).toEqual([expected, container.uidMap[0].hostId + 7]);
  });
});

test('one map alone serves for both, and an empty one maps nothing', async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, layers);
  expect((await repo.containers.create(image, { uidMap: from(100000) })).gidMap).toEqual(from(100000));
  expect((await repo.containers.create(image, { uidMap: from(100000), gidMap: [] })).gidMap[0].hostId).toBe(0);
});

test('a repository whose owners were squashed is still sound once its user has more IDs', () => {
  const conf = { 'etc/containers/storage.conf': '[storage.options.overlay]\nignore_chown_errors = true' };
  const [before, after] = [machine(conf), machine({ ...conf, ...SUBORDINATE })];
  fs.writeFileSync(join(before.home, 'in.tar'), tar(file('theirs', 'x', { uid: 1000 })));
  before.ok(['overmount', 'import', join(before.home, 'in.tar'), 'app:1']);
  const { status, stdout } = after.attempt(['overmount', 'check', '--json'], { env: { HOME: before.home } });
  expect([status, JSON.parse(stdout).problems]).toEqual([0, []]);
});

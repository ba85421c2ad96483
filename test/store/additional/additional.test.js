import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { check, gc, load, Repository, save, status } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { command, MAIN, podman } from '../../support/cli.js';
import {
  archive,
  configOf,
  DRIVERS,
  dockerFiles,
  hex,
  loadLayers,
  MOUNTING_DRIVERS,
  openRepo,
} from '../../support/images.js';
import { machine, SUBORDINATE } from '../../support/machine.js';
import { exported } from '../../support/stack.js';
import { expectIdle } from '../../support/state.js';
import { collect, fails, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { slowUnlessOverlay, tagIf, testEach } from '../../support/tags.js';
import { CAPABILITY, dir, file, link, opaque, sha256, symlink, tar, whiteout } from '../../support/tar.js';
import { filesIn, snapshot } from '../../support/tree.js';

needs('mount', 'podman', 'python3', 'fuse-overlayfs', 'newuidmap');

const NAME = 'example.test/app:1';
const layers = [
  tar(
    [dir('./'), dir('etc/'), file('etc/motd', 'hello'), file('caf\udce9', 'raw'), file('empty'), file('gone', '1')],
    [dir('d/'), file('d/old', '2'), symlink('l', 'etc'), file('l/via', 'via'), link('again', 'etc/motd')],
    [
      file('big', Buffer.alloc(3 * 2 ** 20, 'big')),
      file('ping', 'x', { uid: 7, xattrs: { 'security.capability': CAPABILITY } }),
    ],
  ),
  Buffer.concat([tar(whiteout('gone'), dir('d/'), opaque('d'), file('d/new', 'new')), Buffer.alloc(4096)]),
];
const ID = hex(configOf(layers));
const FILES = {
  'etc/motd': 'hello',
  again: 'hello',
  'caf\udce9': 'raw',
  empty: '',
  l: '-> etc',
  'etc/via': 'via',
  'd/new': 'new',
  ping: 'x',
  big: sha256(Buffer.alloc(3 * 2 ** 20, 'big')),
};

/** Any write shows, even one that is undone, since it moves a ctime. */
const fingerprint = (root) => run('find', [root, '-printf', '%p %i %s %m %C@\n'], { encoding: 'latin1' });
const kilobytes = (path) => Number.parseInt(run('du', ['-skx', path]), 10);
const imageArchive = async () => tempFile(await archive(dockerFiles({ layers, tags: [NAME] })));

async function loadedPodman() {
  const peer = podman();
  peer('load', '-i', await imageArchive());
  return peer;
}

/** Lists, saves, mounts, builds upon and commits the image, through a repository that has none of it. */
async function useImage(repo, store) {
  const [image] = await repo.images.list();
  expect([image.id, await image.names.list(), image.additionalStore]).toEqual([ID, [NAME], store]);
  for (const query of [NAME, ID, ID.slice(0, 6)]) expect((await repo.images.get(query)).id).toBe(ID);
  for (const [at, layer] of (await image.layers()).entries()) {
    expect((await written((stream) => layer.pack(stream))).equals(layers[at])).toBe(true);
  }
  const elsewhere = await openRepo();
  const [copy] = await load(elsewhere, await written((stream) => save(repo, NAME, stream)));
  expect([copy.id, copy.layerId, await copy.names.list()]).toEqual([ID, image.layerId, [NAME]]);
  expect((await exported(image)).ping).toEqual((await exported(copy)).ping);
  if (repo.driver === 'virtual') return;

  const container = await repo.containers.create(NAME);
  const [sealed, open] = [await image.mount(), await container.mount()];
  expect([filesIn(sealed.path), filesIn(open.path), await container.changes()]).toEqual([FILES, FILES, []]);
  fs.writeFileSync(join(open.path, 'd/mine'), 'mine');
  const next = await container.commit();
  const [moved] = await load(elsewhere, await written((stream) => save(repo, next, stream)));
  for (const each of [next, moved]) {
    const mount = await each.mount();
    expect(filesIn(mount.path)).toEqual({ ...FILES, 'd/mine': 'mine' });
    await mount.close();
  }
  expect([(await gc(repo)).errors, (await check(repo)).problems, filesIn(sealed.path)]).toEqual([[], [], FILES]);
  await Promise.all([sealed.close(), open.close()]);
  const used = kilobytes(repo.path);
  await container.remove();
  await next.remove();
  await gc(repo);
  expect([fs.readdirSync(join(repo.path, 'layers')), fs.readdirSync(join(repo.path, 'borrowed'))]).toEqual([[], []]);
  return used;
}

describe("podman's store", () => {
  testEach(DRIVERS, slowUnlessOverlay)('serves %s, and is unchanged', async (driver) => {
    const { root } = await loadedPodman();
    const before = fingerprint(root);
    const used = await useImage(await openRepo({ driver, additionalStores: [root] }), root);
    expect(fingerprint(root)).toBe(before);
    if (!['vfs', 'btrfs', 'virtual'].includes(driver)) expect(used, 'nothing is copied').toBeLessThan(512);
  });

  test('a mount shows what podman shows, and its manifest is found by digest', async () => {
    const peer = await loadedPodman();
    const repo = await openRepo({ additionalStores: [peer.root] });
    const digest = peer('image', 'inspect', '--format', '{{.Digest}}', NAME);
    const image = await repo.images.get(digest);
    expect([...(await image.manifests()).keys()]).toEqual([digest]);
    const treeOf = (path) => ({ ...snapshot(path), '.': undefined });
    expect(treeOf((await image.mount()).path)).toEqual(treeOf(peer('image', 'mount', NAME)));
  });

  test('a graphroot that holds it is read without being listed', async () => {
    const peer = await loadedPodman();
    const overmount = (...args) =>
      run(process.execPath, [MAIN, '--config', tempFile(`storage.graphroot = "${peer.root}"`), ...args]).trim();
    const others = () =>
      fingerprint(peer.root)
        .split('\n')
        .slice(1)
        .filter((line) => !line.startsWith(`${peer.root}/overmount`));
    const before = others();
    expect(overmount('images')).toMatch(/R\/O\nexample.test\/app +1 .* yes$/);
    expect(filesIn(overmount('mount', NAME))).toEqual(FILES);
    overmount('unmount', NAME);
    overmount('rmi', '--all');
    expect([others(), JSON.parse(overmount('df', '--json'))[0].count]).toEqual([before, 0]);
    expect(peer('images', '--format', '{{.Repository}}')).toBe('example.test/app');
  });

  test("its owner's changes show, and a removed layer is a clear error that loading heals", async () => {
    const peer = await loadedPodman();
    const repo = await openRepo({ additionalStores: [peer.root] });
    const image = await repo.images.get(NAME);
    const container = await repo.containers.create(image);
    peer('tag', NAME, 'other:2');
    expect((await repo.images.get('other:2')).id).toBe(ID);
    await fails(
      (await (await Repository.open(repo.path)).containers.get(container.id)).mount(),
      'DAMAGED',
      'not among the additional stores',
    );

    peer('rmi', '--all', '--force');
    expect([await repo.images.list(), await image.exists()]).toEqual([[], false]);
    await fails(image.mount(), 'NOT_FOUND', 'its owner has removed it');
    for (const step of [() => container.mount(), () => container.commit()]) {
      await fails(
        step(),
        'DAMAGED',
        `the additional store "${peer.root}" no longer has layer ${image.layerId}: its owner has removed it`,
      );
    }
    expect((await check(repo, { repair: true })).removed).toEqual([]);
    await loadLayers(repo, layers);
    expect(filesIn((await container.mount()).path)).toEqual(FILES);
  });

  test('what is loaded here does not lean on it', async () => {
    const peer = await loadedPodman();
    const repo = await openRepo({ additionalStores: [peer.root] });
    await repo.images.list();
    const image = await loadLayers(repo, layers, [NAME]);
    expect((await repo.images.list()).map(({ additionalStore }) => additionalStore)).toEqual([undefined]);
    peer('rmi', '--all');
    expect(filesIn((await image.mount()).path)).toEqual(FILES);
  });

  test('a changed or missing file fails a save', async () => {
    const { root } = await loadedPodman();
    const repo = await openRepo({ additionalStores: [root] });
    const path = run('find', [root, '-name', 'via']).trim();
    fs.writeFileSync(path, 'VIA');
    await fails(
      written((stream) => save(repo, NAME, stream)),
      'DAMAGED',
      /has changed since it was stored/,
    );
    fs.rmSync(path);
    await fails(
      written((stream) => save(repo, NAME, stream)),
      'DAMAGED',
      /its owner has removed it/,
    );
  });

  test('we wait for its write lock, and hold its read lock while we read', async () => {
    const { root } = await loadedPodman();
    const repo = await openRepo({ additionalStores: [root] });
    const image = await repo.images.get(NAME);
    const lock = (flags) => [
      '-c',
      `import fcntl, sys; f = open(sys.argv[1], 'r+'); fcntl.lockf(f, ${flags}); print(flush=True); sys.stdin.read()`,
      join(root, 'overlay-layers/layers.lock'),
    ];
    const writer = spawn('python3', lock('fcntl.LOCK_EX'));
    onTestFinished(() => writer.kill());
    await once(writer.stdout, 'data');
    expect(await (await openRepo({ additionalStores: [root] })).images.list()).toHaveLength(1);
    const abort = new AbortController();
    const waiting = fails(image.mount({ signal: abort.signal }), 'ABORTED');
    await setTimeout(200);
    abort.abort();
    await waiting;
    writer.stdin.end();

    const tryToWrite = () => run('python3', lock('fcntl.LOCK_EX | fcntl.LOCK_NB'));
    let writes = 0;
    await save(
      repo,
      image,
      new WritableStream({ write: () => void (writes++ === 0 && expect(tryToWrite).toThrow(/BlockingIOError/)) }),
    );
    expect([writes > 0, tryToWrite()]).toEqual([true, '\n']);
  });

  test("a user's own rootless store is used in place", async () => {
    const here = machine(SUBORDINATE);
    fs.copyFileSync(await imageArchive(), join(here.home, 'in.tar'));
    const script = `cd; mkdir run; export XDG_RUNTIME_DIR=$HOME/run
      overmount unshare env _CONTAINERS_USERNS_CONFIGURED=done _CONTAINERS_ROOTLESS_UID=$(id -u) skopeo --insecure-policy copy -q \\
        docker-archive:in.tar "containers-storage:[overlay@$HOME/.local/share/containers/storage+$HOME/run]${NAME}"
      overmount unshare sh -ec 'cd "$(overmount mount ${NAME})"; ls d; stat -c %u ping'`;
    expect(here.ok(['sh', '-ec', script])).toBe('new\n7');
    expect(kilobytes(join(here.home, '.local/share/containers/storage/overmount'))).toBeLessThan(512);
  });
});

describe('another repository', () => {
  const pairs = [
    ...DRIVERS.map((theirs) => [theirs, 'overlay']),
    ...MOUNTING_DRIVERS.slice(1).map((both) => [both, both]),
    ['overlay', 'vfs'],
  ];
  const IN_PLACE = ['overlay overlay', 'erofs overlay', 'erofs erofs', 'fuse-overlayfs fuse-overlayfs'];

  testEach(pairs, (_theirs, ours) => tagIf(ours !== 'overlay', 'slow'))(
    'of %s serves %s from a read-only share',
    async (theirs, ours) => {
      const [owner, share] = [await openRepo({ driver: theirs }), tempDir()];
      await loadLayers(owner, layers, [NAME]);
      run('mount', ['--bind', '-o', 'ro', owner.path, share]);
      const repo = await openRepo({ driver: ours, additionalStores: [share] });
      const used = await useImage(repo, share);
      if (IN_PLACE.includes(`${theirs} ${ours}`)) expect(used, 'nothing is copied').toBeLessThan(512);
      await expectIdle(await Repository.open(repo.path));
    },
  );

  test('its objects can be read and not changed, and our names hide its', async () => {
    const owner = await openRepo();
    const original = await loadLayers(owner, layers, [NAME, 'second:1']);
    await original.metadata.set({ by: 'owner' });
    await original.data.write('signature', Buffer.from('signed'));
    await owner.containers.create(original);
    const before = fingerprint(owner.path);
    const repo = await openRepo({ additionalStores: [owner.path] });
    const image = await repo.images.get(NAME);
    const [layer] = await image.layers();
    expect([await image.metadata.get(), `${await collect(image.data.read('signature'))}`]).toEqual([
      { by: 'owner' },
      'signed',
    ]);
    expect([(await repo.layers.list()).length, await repo.containers.list()]).toEqual([2, []]);
    const changes = [
      ...[() => image.remove(), () => layer.remove(), () => image.names.add('x'), () => image.names.remove(NAME)],
      ...[
        () => image.metadata.set(1),
        () => image.data.write('x', Buffer.of()),
        () => image.data.remove('signature'),
        () => layer.saveConfig({}),
      ],
    ];
    for (const change of changes) await fails(change(), 'READ_ONLY', owner.path);
    const mine = await loadLayers(repo, [tar(file('mine'))], [NAME]);
    expect([(await repo.images.get(NAME)).id, await image.names.list()]).toEqual([
      mine.id,
      ['docker.io/library/second:1'],
    ]);
    expect(fingerprint(owner.path)).toBe(before);
  });

  test('its owner cannot remove a layer that we are reading', async () => {
    const owner = await openRepo();
    const layer = await owner.createLayerFromAsset(layers[0]);
    const repo = await openRepo({ additionalStores: [owner.path] });
    await (await repo.layers.get(layer.id)).pack(
      new WritableStream({
        write: async (chunk) => void (chunk.includes('etc/motd') && (await fails(layer.remove(), 'IN_USE'))),
      }),
    );
    await layer.remove();
    expect(await repo.layers.list()).toEqual([]);
  });

  test("with a shared force_mask, root's store serves a user who is not root", async () => {
    const [place, here] = [tempDir(), machine(SUBORDINATE)];
    fs.chmodSync(place, 0o755);
    await loadLayers(
      await Repository.open(join(place, 'store'), { driver: 'fuse-overlayfs', overlay: { forceMask: 0o755 } }),
      layers,
      [NAME],
    );
    fs.writeFileSync(join(here.home, 'conf'), `storage.options.additionalimagestores = ["${place}/store"]`);
    const script = `cd "$(overmount mount ${NAME})"; ls d; stat -c '%u %a' ping`;
    expect(
      here.ok(['overmount', 'unshare', 'sh', '-ec', script], {
        env: { CONTAINERS_STORAGE_CONF: join(here.home, 'conf') },
      }),
    ).toBe('new\n7 644');
  });
});

test('a store that cannot be read is left out, with the reason', async () => {
  const [absent, vfs, broken, empty] = [join(tempDir(), 'absent'), tempDir(), tempDir(), tempDir()];
  fs.mkdirSync(join(vfs, 'vfs-images'));
  fs.mkdirSync(join(broken, 'overlay-images'));
  fs.writeFileSync(join(broken, 'overlay-images/images.json'), '[{');
  const warnings = [];
  const repo = await openRepo({
    additionalStores: [absent, vfs, broken, empty],
    onWarning: (message) => warnings.push(message),
  });
  expect(warnings).toEqual(
    [/absent" is left out: .*no such file/, /podman's vfs driver/, /images.json" is not valid JSON/].map((pattern) =>
      expect.stringMatching(pattern),
    ),
  );
  expect([(await status(repo)).additionalStores, command().attempt(['images']).stderr]).toEqual([[], '']);
});

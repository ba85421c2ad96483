import * as fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { load, save } from 'overmount';
import { encodeName, mknod, setXattr } from 'overmount/sys';
import { expect, test } from 'vitest';
import { path as anyPath, settings } from '../support/arbitrary.js';
import {
  archive,
  configOf,
  dockerFiles,
  listStore,
  loadLayers,
  MOUNTING_DRIVERS,
  openRepo,
  POOL_DRIVERS,
  STACKING_DRIVERS,
} from '../support/images.js';
import { exported } from '../support/stack.js';
import { fails, mountLines, needs, run, written } from '../support/system.js';
import { describeEach, slowUnlessOverlayOrErofs } from '../support/tags.js';
import { CAPABILITY, dir, file, link, namesIn, sha256, tar } from '../support/tar.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount');

const base = tar(
  [dir('./', { mode: 0o751, uid: 2 }), file('etc/motd', 'hi'), file('etc/hosts', 'local')],
  [file('var/lib/db/data', 'rows'), file('var/log', 'lines')],
  file('bin/ping', 'elf', { uid: 7, mode: 0o4755, xattrs: { 'security.capability': CAPABILITY } }),
);

describeEach(MOUNTING_DRIVERS, slowUnlessOverlayOrErofs)('with the %s driver', { tags: ['pool'] }, (driver) => {
  const isFuse = driver === 'fuse-overlayfs';

  /** fuse-overlayfs lets the kernel keep a directory's old time, so only a new mount shows what a container holds. */
  async function refresh(container) {
    if (!isFuse) return;
    await container.unmount({ force: true });
    await container.mount();
  }

  async function setUp() {
    const repo = await openRepo({ driver });
    const container = await repo.containers.create(await loadLayers(repo, [base]), { name: 'work' });
    const { path } = await container.mount();
    return { repo, container, root: path, at: (name) => join(path, name) };
  }

  /** Commits, carries the image to another repository, and checks that it shows what the container does. */
  async function commitAndCompare({ repo, container, root }) {
    const image = await container.commit();
    await refresh(container);
    const [copy] = await load(await openRepo({ driver }), await written((stream) => save(repo, image, stream)));
    const { path: mounted } = await copy.mount();
    const tree = snapshot(mounted);
    expect(tree).toEqual(
      Object.fromEntries(Object.entries(snapshot(root)).filter(([, { type }]) => type !== 'socket')),
    );
    expect(await exported(container)).toEqual(tree);
    const [bottom, top] = await copy.layers();
    expect(bottom.digest).toBe(sha256(base));
    const names = await namesIn(await written((stream) => top.pack(stream)));
    // The first copy-up of fuse-overlayfs moves the root's time.
    return { tree, mounted, names: isFuse ? names.filter((name) => name !== './') : names };
  }

  test("a new container shows its image's tree, root included, and has no changes", {
    tags: ['pool-sample'],
  }, async () => {
    const { container, root } = await setUp();
    expect(snapshot(root)).toEqual(snapshot((await (await container.image()).mount()).path));
    expect(await container.changes()).toEqual([]);
  });

  test('added, changed, deleted and replaced files are listed and committed', { tags: ['pool-sample'] }, async () => {
    const world = await setUp();
    const { at } = world;
    fs.writeFileSync(at('etc/new'), 'new');
    fs.appendFileSync(at('etc/motd'), '!');
    fs.rmSync(at('etc/hosts'));
    fs.rmSync(at('var/lib'), { recursive: true });
    fs.mkdirSync(at('var/lib'));
    fs.writeFileSync(at('var/lib/fresh'), '');
    expect((await world.container.changes()).map(({ kind, path }) => `${kind} ${path}`)).toEqual([
      ...['modified /etc', 'deleted /etc/hosts', 'modified /etc/motd', 'added /etc/new'],
      ...['modified /var', 'modified /var/lib', 'deleted /var/lib/db', 'added /var/lib/fresh'],
    ]);
    const { names } = await commitAndCompare(world);
    expect(names).toEqual([
      'etc/',
      'etc/.wh.hosts',
      'etc/motd',
      'etc/new',
      'var/',
      'var/lib/',
      'var/lib/.wh.db',
      'var/lib/fresh',
    ]);
  });

  test('a renamed lower directory and a file that was only chmod-ed are committed in full', async () => {
    const world = await setUp();
    // Where a directory cannot be renamed, mv copies it.
    if (isFuse) run('mv', [world.at('var/lib'), world.at('moved')]);
    else fs.renameSync(world.at('var/lib'), world.at('moved'));
    fs.renameSync(world.at('moved/db'), world.at('moved/renamed'));
    fs.chmodSync(world.at('etc/motd'), 0o600);
    const { tree, names } = await commitAndCompare(world);
    expect(names).toEqual(expect.arrayContaining(['moved/renamed/data', 'etc/motd']));
    expect(outline(tree)).toMatchObject({ 'moved/renamed/data': 'rows', 'etc/motd': 'hi' });
    const options = mountLines(world.root).filter((line) => !line.startsWith('overmount-guard '));
    expect(options).toHaveLength([...STACKING_DRIVERS, ...POOL_DRIVERS].includes(driver) ? 1 : 0);
    expect(options.join()).not.toMatch(/metacopy=on|index=on/);
  });

  test('capabilities, setuid, large IDs, odd times, raw names, devices and hard links survive a commit', {
    tags: ['pool-sample'],
  }, async () => {
    const world = await setUp();
    const { at } = world;
    fs.renameSync(at('bin/ping'), at('bin/pong'));
    // Its own copy-up drops the bit from a file that is not root's, before any commit.
    if (isFuse) fs.chmodSync(at('bin/pong'), 0o4755);
    fs.linkSync(at('etc/motd'), at('etc/twin'));
    fs.writeFileSync(encodeName(at('\udce9'.repeat(200))), 'raw');
    mknod(at('disk'), { type: 'block-device', major: 60, minor: 1 });
    fs.chownSync(at('disk'), 1000660000, 3000000);
    run('touch', ['-d', '@-1.000000001', at('disk')]);
    setXattr(at('var'), 'user.a=b', Buffer.of(0, 10, 255));
    const { tree } = await commitAndCompare(world);
    expect(tree['bin/pong']).toMatchObject({
      uid: 7,
      mode: 0o4755,
      xattrs: { 'security.capability': CAPABILITY.toString('latin1') },
    });
    expect([tree['etc/twin'].linkedTo, tree.disk.uid, tree.disk.mtime]).toEqual(['etc/motd', 1000660000, -1000000001n]);
  });

  test('a change that keeps the size and the time is still a change', async () => {
    const world = await setUp();
    const { mtime } = fs.statSync(world.at('etc/motd'));
    fs.writeFileSync(world.at('etc/motd'), 'ho');
    fs.utimesSync(world.at('etc/motd'), mtime, mtime);
    expect((await commitAndCompare(world)).tree['etc/motd'].content).toBe('ho');
  });

  test('a socket is skipped, and still hides the file that it replaced', async () => {
    const world = await setUp();
    fs.rmSync(world.at('var/log'));
    const script = "for (const name of ['log', 'sock']) require('net').createServer().listen(name); process.exit()";
    run(process.execPath, ['-e', script], { cwd: world.at('var') });
    expect(['log', 'sock'].map((name) => fs.statSync(world.at(`var/${name}`)).isSocket())).toEqual([true, true]);
    expect((await commitAndCompare(world)).names).toEqual(['var/', 'var/.wh.log']);
  });

  test("a huge sparse file's holes take no room in the store", async () => {
    const world = await setUp();
    const fd = fs.openSync(world.at('huge'), 'w');
    fs.writeSync(fd, 'middle', 2 ** 39);
    fs.ftruncateSync(fd, 2 ** 40);
    fs.closeSync(fd);
    const { mounted } = await commitAndCompare(world);
    // An index has a table entry for every chunk of the file, holes too.
    expect(Number.parseInt(run('du', ['-skx', world.repo.path]), 10)).toBeLessThan(driver === 'erofs' ? 8192 : 1024);
    const middle = run('dd', [`if=${join(mounted, 'huge')}`, 'bs=1', `skip=${2 ** 39}`, 'count=6']);
    expect([middle, fs.statSync(join(mounted, 'huge')).size]).toEqual(['middle', 2 ** 40]);
  });

  test('a file named like a whiteout is refused, since it would delete another', async () => {
    const { repo, container, at } = await setUp();
    const make = () => fs.writeFileSync(at('etc/.wh.hosts'), 'just a file');
    if (isFuse) return expect(make).toThrow(/EINVAL/);
    make();
    const before = listStore(repo);
    await fails(container.commit(), 'INVALID_LAYER', '"/etc/.wh.hosts"');
    expect(listStore(repo)).toEqual(before);
  });

  test("a commit keeps the base's config, and adds to its history", async () => {
    const repo = await openRepo({ driver });
    const config = configOf([base], { config: { Env: ['A=1'], Healthcheck: { Retries: 2 } }, container: 'old' });
    const [image] = await load(repo, await archive(dockerFiles({ layers: [base], config })));
    const container = await repo.containers.create(image);
    const next = await container.commit({ name: 'example.test/app:2', message: 'why', config: { cmd: ['run'] } });
    const document = JSON.parse(await next.rawConfig());
    expect(document.config).toEqual({ Env: ['A=1'], Healthcheck: { Retries: 2 }, Cmd: ['run'] });
    expect([document.container, document.history.length, document.history[1].comment]).toEqual([undefined, 2, 'why']);
    expect(document.rootfs.diff_ids).toEqual([sha256(base), sha256(Buffer.alloc(1024))]);
    expect((await repo.images.get('example.test/app:2')).id).toBe(sha256(await next.rawConfig()).slice(7));
  });

  test("a container's name is its own, and it holds its image until it is removed", async () => {
    const { repo, container } = await setUp();
    const image = await container.image();
    const before = listStore(repo);
    await fails(repo.containers.create(image, { name: 'work' }), 'NAME_IN_USE', container.id);
    expect(listStore(repo)).toEqual(before);
    await fails(image.remove(), 'IN_USE', 'container work');
    await fails(container.remove(), 'IN_USE', 'mounted');
    await container.unmount({ force: true });
    await container.remove();
    await image.remove();
    expect([await repo.containers.find('work'), await repo.layers.list()]).toEqual([undefined, []]);
  });

  test('whatever is done in a container, its commit shows the same tree', { tags: ['slow'] }, async () => {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, [
      tar(file('a/a/a', '1'), file('a/b', '2'), file('b/a/b', '3'), link('b/b', 'a/b')),
      tar(file('a/a/b', '4'), file('c\udce9/a', '5')),
    ]);
    const actions = {
      write: (from) => fs.appendFileSync(from, '+'),
      mkdir: (from) => fs.mkdirSync(from, { recursive: true }),
      remove: (from) => fs.rmSync(from, { recursive: true }),
      chown: (from) => fs.lchownSync(from, 9, 9),
      symlink: (from) => fs.symlinkSync('nowhere/x', from),
      rename: fs.renameSync,
      link: fs.linkSync,
    };
    const step = fc.tuple(fc.constantFrom(...Object.keys(actions), 'rename', 'rename'), anyPath, anyPath);
    await fc.assert(
      fc.asyncProperty(fc.array(step, { maxLength: 25, size: 'max' }), async (steps) => {
        const container = await repo.containers.create(image);
        const mount = await container.mount();
        for (const [action, ...paths] of steps) {
          try {
            actions[action](...paths.map((path) => encodeName(join(mount.path, path))));
          } catch (error) {
            if (!isFuse || error.code !== 'EXDEV')
              expect(error.code).toMatch(/^E(NOENT|EXIST|NOTDIR|ISDIR|NOTEMPTY|INVAL|PERM)$/);
          }
        }
        const committed = await (await container.commit()).mount();
        await refresh(container);
        // A file that a moved directory holds is copied, which parts it from its names elsewhere.
        expect(snapshot(committed.path, ['linkedTo'])).toEqual(snapshot(mount.path, ['linkedTo']));
        await Promise.all([container.unmount({ force: true }), committed.close()]);
      }),
      settings(60),
    );
  });
});

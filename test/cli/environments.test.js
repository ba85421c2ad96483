// Loading, mounting, committing and saving: with remapped IDs, in a container, and without root.
import { chmodSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { command, MAIN } from '../support/cli.js';
import { MOUNTING_DRIVERS, placeFor } from '../support/images.js';
import { machine, SUBORDINATE, USER } from '../support/machine.js';
import { expectJobDone, JOB, jobDirectory } from '../support/main-job.js';
import { denying, needs, run, tempDir, tempFile } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';

needs('mount', 'fuse-overlayfs', 'mkfs.btrfs', 'newuidmap', 'setpriv', 'g++');

const PLAIN = '7:0 4755\n1000:0 755';
const driverOf = (root) => JSON.parse(readFileSync(join(root, 'format.json'))).driver;

async function job(argv, options) {
  const work = await jobDirectory();
  const shown = run('sh', ['-ec', JOB, 'sh', work, ...argv]).trimEnd();
  await expectJobDone(work, options);
  return shown;
}

function configured(place, text) {
  const config = tempFile(`[storage]\ngraphroot = "${place}"\nrunroot = "${place}/run"\n${text}`);
  return [process.execPath, MAIN, '--config', config];
}

describe.each(MOUNTING_DRIVERS)('remapped, with the %s driver', (driver) => {
  const REMAP = `driver = "${driver}"\n[storage.options]\nremap-uids = 0:1668442479:65536\nremap-gids = 0:500000:65536\n`;

  testEach(['ID-mapped mounts', 'a chowned copy'], (how) =>
    tagIf(driver !== 'overlay' || how !== 'ID-mapped mounts', 'slow'),
  )('through %s', async (how) => {
    const wrapper = how === 'a chowned copy' ? denying('mount_setattr', 'ENOSYS') : [];
    const place = placeFor(driver);
    expect(await job([...wrapper, ...configured(place, REMAP)])).toBe('1668442486:500000 4755\n1668443479:500000 755');
    expect(driverOf(join(place, 'overmount'))).toBe(driver);
  });
});

test.each([
  ['private', true],
  ['shared', false],
])('with the force_mask %s', { tags: ['slow'] }, async (mask, capabilities) => {
  const text = `driver = "overlay"\n[storage.options.overlay]\nmount_program = "fuse-overlayfs"\nforce_mask = "${mask}"`;
  expect(await job(configured(tempDir(), text), { capabilities })).toBe(PLAIN);
});

describe('in a container with no volume', { tags: ['slow'] }, () => {
  function onOverlayfs() {
    const base = tempDir();
    for (const name of ['lower', 'upper', 'work', 'merged']) mkdirSync(join(base, name));
    run('mount', ['-t', 'overlay', '-o', 'lowerdir=lower,upperdir=upper,workdir=work', 'overlay', 'merged'], {
      cwd: base,
    });
    return join(base, 'merged/store');
  }

  test.each([
    ['fuse-overlayfs', []],
    ['vfs', ['setpriv', '--bounding-set', '-sys_admin']],
  ])('%s is chosen, and works', async (driver, wrapper) => {
    const root = onOverlayfs();
    expect(await job([...wrapper, process.execPath, MAIN, '--root', root])).toBe(PLAIN);
    expect(driverOf(root)).toBe(driver);
  });
});

describe('as a user who is not root', () => {
  const STORE = '.local/share/containers/storage/overmount';
  const unshared = (work, ...flags) => ['overmount', 'unshare', 'sh', '-ec', JOB, 'sh', work, 'overmount', ...flags];

  test('under unshare, overlay is chosen, with subordinate IDs', async () => {
    const [here, work] = [machine(SUBORDINATE), await jobDirectory()];
    expect(here.ok(unshared(work))).toBe(PLAIN);
    await expectJobDone(work);
    expect([driverOf(join(here.home, STORE)), statSync(join(work, 'out.tar')).uid]).toEqual(['overlay', USER]);
    const maps = here.ok(['overmount', 'unshare', 'cat', '-s', '/proc/self/uid_map', '/proc/self/gid_map']);
    expect(maps.trim().split(/\s+/).join(' ')).toBe(`0 ${USER} 1 1 200000 65536 0 ${USER} 1 1 300000 65536`);
    expect(here.attempt(['overmount', 'unshare', 'sh', '-c', 'exit 7']).status).toBe(7);
  });

  test.each(['vfs', 'btrfs'])('%s works without being asked to unshare', { tags: ['slow'] }, async (driver) => {
    const [here, work, place] = [machine(SUBORDINATE), await jobDirectory(), placeFor(driver)];
    for (const path of [place, join(place, '..')].slice(0, driver === 'btrfs' ? 2 : 1)) chmodSync(path, 0o777);
    const flags = ['--root', join(place, 'store'), '--driver', driver];
    expect(here.ok(unshared(work, ...flags))).toBe(PLAIN);
    await expectJobDone(work);
    here.ok(['overmount', ...flags, 'load', '-i', join(work, 'in.tar')]);
    here.ok(['overmount', ...flags, 'create', '--name', 'again', 'example.test/app:1']);
    const root = here.ok(['overmount', ...flags, 'mount', 'again']);
    expect([statSync(join(root, 'etc')).uid, statSync(join(root, 'bin/su')).uid]).toEqual([USER, 200006]);
  });

  test('outside unshare, all works but a mount, which says what to do', { tags: ['slow'] }, async () => {
    const [here, work] = [machine(SUBORDINATE), await jobDirectory()];
    expect(here.ok(['overmount', 'load', '-i', join(work, 'in.tar')])).toBe('Loaded image: example.test/app:1');
    const { status, stderr } = here.attempt(['overmount', 'mount', 'example.test/app:1']);
    expect([status, stderr]).toEqual([1, expect.stringMatching(/^overmount: .*"overmount unshare".*\n$/)]);
    const table = here.ok([
      'overmount',
      'unshare',
      'sh',
      '-c',
      'overmount mount example.test/app:1 && cat /proc/self/mounts',
    ]);
    expect(table).toMatch(/overmount\/mount\/\w+ overlay .*userxattr/);
    here.ok(['overmount', 'rmi', 'example.test/app:1']);

    const asRoot = command().attempt(['--root', join(here.home, STORE), 'load', '-i', join(work, 'in.tar')]);
    expect(asRoot.stderr).toMatch(/made without the host's root.*overmount unshare/);
  });

  test('with no subordinate IDs, other owners are an error, until ignore_chown_errors is set', {
    tags: ['slow'],
  }, async () => {
    const work = await jobDirectory();
    const { status, stderr } = machine().attempt(['overmount', 'load', '-i', join(work, 'in.tar')]);
    expect([status, stderr]).toEqual([
      1,
      expect.stringMatching(/entry "(etc\/shadow|app\/lib\/)": .*id (42|1000);.*subuid.*ignore_chown_errors/),
    ]);
    const lenient = machine({
      'etc/containers/storage.conf': '[storage.options.overlay]\nignore_chown_errors = "true"',
    });
    expect(lenient.ok(unshared(work))).toBe('0:0 4755\n0:0 755');
    await expectJobDone(work);
  });

  test('where user namespaces are forbidden, vfs is chosen, and the user stands in for root', {
    tags: ['slow'],
  }, async () => {
    const work = await jobDirectory();
    const here = machine({ 'etc/containers/storage.conf': '[storage.options.vfs]\nignore_chown_errors = true' });
    const wrapper = denying('unshare', 'EPERM');
    chmodSync(join(wrapper[0], '..'), 0o755);
    expect(here.ok([...wrapper, 'sh', '-ec', JOB, 'sh', work, 'overmount'])).toBe(
      `${USER}:${USER} 4755\n${USER}:${USER} 755`,
    );
    await expectJobDone(work, { capabilities: false });
    expect(driverOf(join(here.home, STORE))).toBe('vfs');
    expect(here.attempt([...wrapper, 'overmount', 'unshare', 'true']).stderr).toMatch(
      /cannot make a user namespace.*vfs/,
    );
  });
});

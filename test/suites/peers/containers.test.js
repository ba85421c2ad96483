// Each row of docs/containers.md, in a real Docker container.
import { copyFileSync, mkdtempSync, realpathSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { BASE, baseArchive, FROM } from '../../support/build.js';
import { startDocker } from '../../support/peers/engines.js';
import { importNodeImage } from '../../support/peers/node-image.js';
import { openPeers } from '../../support/peers/session.js';
import { needs, PROJECT, run } from '../../support/system.js';

needs('mount', 'busybox', 'runc', 'fuse-overlayfs');

const ADMIN = ['--cap-add', 'SYS_ADMIN'];
const VOLUME = ['--volume', '/store'];
let directory;
let peers;
let docker;
let image;

beforeAll(async () => {
  directory = realpathSync(mkdtempSync(join(tmpdir(), 'overmount-test-')));
  peers = await openPeers(directory, { share: [PROJECT, realpathSync(join(PROJECT, 'node_modules'))] });
  docker = await startDocker(peers);
  image = importNodeImage(docker, directory, ['runc', 'fuse-overlayfs']);
}, 300_000);

beforeEach(async () => copyFileSync(await baseArchive(), join(directory, 'base.tar')));

afterAll(async () => {
  await docker?.stop();
  await peers?.close();
  run('rm', ['-rf', '--one-file-system', directory]);
});

/** Runs a shell script that has `overmount`, over the repository /store, and the image /base.tar. Gives all its output. */
function inDocker(flags, script) {
  const binds = [PROJECT, realpathSync(join(PROJECT, 'node_modules'))].map((path) => `--volume=${path}:${path}:ro`);
  const prelude = `exec 2>&1; overmount() { node '${PROJECT}/dist/bin/overmount.cjs' --root /store "$@"; }`;
  const common = ['run', '--rm', '--network=none', ...binds, `--volume=${directory}/base.tar:/base.tar:ro`];
  return docker(...common, ...flags, image, 'sh', '-ec', `${prelude}; ${script}`);
}

/** A filter that refuses only these. */
function refusing(...names) {
  const [path, ENOSYS, EACCES] = [join(directory, `${names[0]}.json`), 38, 13];
  const rule = { names, action: 'SCMP_ACT_ERRNO', errnoRet: names.includes('mount') ? EACCES : ENOSYS };
  writeFileSync(path, JSON.stringify({ defaultAction: 'SCMP_ACT_ALLOW', syscalls: [rule] }));
  return ['--security-opt', `seccomp=${path}`];
}

/** Changes a container, and prints what its files are on, an owner, and the change. */
const cycle = (global = '', create = '') => `overmount ${global} load -i /base.tar > /dev/null
  overmount ${global} create --name work ${create} ${BASE} > /dev/null; path=$(overmount ${global} mount work)
  echo "type=$(grep " $path " /proc/mounts | tail -1 | cut -d' ' -f3) owner=$(stat -c %u $path/home/app)"
  touch $path/new; overmount ${global} unmount work; overmount ${global} diff work`;

test('archives and a virtual repository need nothing', () => {
  const script = `cd /tmp; overmount --driver virtual load -i /base.tar; overmount export -o flat.tar ${BASE}
    overmount extract flat.tar out; cat out/etc/motd`;
  expect(inDocker(['--cap-drop=ALL'], script)).toBe(`Loaded image: ${BASE}\nbase`);
});

test('vfs is chosen when nothing else works, and says why', () => {
  expect(inDocker([], cycle())).toMatch(/vfs.*SYS_ADMIN.*\ntype= owner=1000\nA \/new$/s);
});

test('without CAP_CHOWN, vfs needs ignore_chown_errors', () => {
  const flags = ['--cap-drop=CHOWN'];
  expect(inDocker(flags, 'overmount --driver vfs load -i /base.tar || echo refused')).toMatch(/chown.*\nrefused$/is);
  const conf = `printf '[storage]\\ndriver="vfs"\\n[storage.options.vfs]\\nignore_chown_errors="true"\\n' > /conf`;
  expect(inDocker(flags, `${conf}; ${cycle('--config /conf')}`)).toMatch(/type= owner=0\nA \/new$/);
});

test.each([
  ['a volume', VOLUME],
  ['a tmpfs', ['--tmpfs', '/store']],
])('overlay needs SYS_ADMIN and %s', (_name, place) => {
  expect(inDocker([...ADMIN, ...place], cycle())).toBe('type=overlay owner=1000\nA /new');
});

test('overlay is refused without either, with advice', () => {
  const script = 'overmount --driver overlay load -i /base.tar || true';
  expect([inDocker(ADMIN, script), inDocker(VOLUME, script)]).toEqual([
    expect.stringContaining('put the repository on a volume'),
    expect.stringContaining('SYS_ADMIN'),
  ]);
});

test('fuse-overlayfs needs SYS_ADMIN and /dev/fuse, and no volume', () => {
  expect(inDocker([...ADMIN, '--device=/dev/fuse'], cycle())).toBe('type=fuse.fuse-overlayfs owner=1000\nA /new');
});

test.each([
  ['SYS_ADMIN, from Linux 6.12', ADMIN],
  ['--privileged', ['--privileged']],
])('erofs works on a volume with %s', (_name, flags) => {
  expect(inDocker([...flags, ...VOLUME], cycle('--driver erofs'))).toBe('type=overlay owner=1000\nA /new');
});

describe.each([
  ['a volume', VOLUME],
  ['no volume', []],
])('with --privileged and %s', (_name, place) => {
  test('a build runs its steps, and commands run within their limits', () => {
    const script = `overmount load -i /base.tar > /dev/null; mkdir /context
      printf '${FROM.trim()}\\nRUN id -u > /built' > /context/Containerfile; overmount build -q -t built /context > /dev/null
      overmount run --name job -t built cat /built; overmount diff job
      overmount exec -m 32m job dd if=/dev/zero of=/dev/null bs=99M || echo $?`;
    expect(inDocker(['--privileged', ...place], script)).toMatch(/(^|\n)0\r\novermount: .*out of memory\n137$/);
  });
});

test('with --privileged and no volume, test images and temporary repositories get a kernel overlay', () => {
  const source = `import assert from 'node:assert';
    import { test } from 'node:test';
    import { Repository, status } from 'overmount';
    import { testImage } from 'overmount/testing';
    const base = testImage({ archive: '/base.tar' });
    for (const name of ['first', 'second']) test(name, async (t) => {
      const { stdout } = await (await base.container(t)).run(['sh', '-ec', 'mkdir /mine; head -1 /proc/mounts']);
      assert.match(String(stdout), / \\/ overlay /);
    });
    test('temporary', async (t) => {
      const repo = await Repository.temporary();
      t.after(() => repo.close());
      const { driver, filesystem } = await status(repo);
      assert.deepEqual([driver, filesystem], ['overlay', 'tmpfs']);
    });`;
  writeFileSync(join(directory, 'fixture.mjs'), source);
  const script = `mkdir -p /app/node_modules; cd /app; ln -s '${PROJECT}' node_modules/overmount
    cp /fixture.mjs a.test.mjs; cp /fixture.mjs b.test.mjs; node --test --test-concurrency=2 --test-reporter=tap`;
  const output = inDocker(['--privileged', `--volume=${directory}/fixture.mjs:/fixture.mjs:ro`], script);
  expect(output).toMatch(/^# pass 6\n# fail 0$/m);
});

test('without --privileged a command cannot start, and the error says what to give', () => {
  const script = `overmount load -i /base.tar > /dev/null; overmount run --rm ${BASE} id || echo $?`;
  for (const flags of [[], ADMIN]) expect(inDocker([...flags, ...VOLUME], script)).toMatch(/--privileged.*\n125$/);
});

test('mounts reach the host through an rshared volume, and containers may share one', () => {
  const shared = '/run/shared';
  peers.run(['sh', '-ec', 'mkdir $0; mount -t tmpfs tmpfs $0; mount --make-shared $0', shared]);
  const flags = [...ADMIN, `--volume=${shared}:/store:rshared`];
  inDocker(flags, 'overmount load -i /base.tar');
  const path = inDocker(flags, `overmount mount ${BASE}`);
  expect(peers.run(['cat', `${path.replace('/store', shared)}/etc/motd`])).toBe('base');
});

describe('if seccomp refuses', () => {
  const flagsFor = (...names) => [...ADMIN, ...VOLUME, ...refusing(...names)];
  const MAPPING = `${cycle('', '--uidmap 0:700000:65536')}; ls /store/layers/*/copies | wc -l`;
  const COPIED = 'type=overlay owner=701000\nA /new\n1';

  test.each(['openat2', 'fsopen'])('%s, overlay works all the same', (call) => {
    expect(inDocker(flagsFor(call), cycle())).toBe('type=overlay owner=1000\nA /new');
  });

  test('fsopen, erofs cannot load', () => {
    const script = 'overmount --driver erofs load -i /base.tar || echo refused';
    expect(inDocker(flagsFor('fsopen'), script)).toMatch(/^overmount: .*\nrefused$/);
  });

  test.each(['mount_setattr', 'open_tree'])('%s, a mapping is made by copying', (call) => {
    expect(inDocker(flagsFor(call), MAPPING)).toBe(COPIED);
  });

  test('new user namespaces, a mapping is made by copying', () => {
    const CLONE_NEWUSER = 0x1000_0000;
    const args = [{ index: 0, value: CLONE_NEWUSER, valueTwo: CLONE_NEWUSER, op: 'SCMP_CMP_MASKED_EQ' }];
    const syscalls = [{ names: ['clone', 'unshare'], action: 'SCMP_ACT_ERRNO', args }];
    const path = join(directory, 'namespaces.json');
    writeFileSync(path, JSON.stringify({ defaultAction: 'SCMP_ACT_ALLOW', syscalls }));
    expect(inDocker([...ADMIN, ...VOLUME, '--security-opt', `seccomp=${path}`], MAPPING)).toBe(COPIED);
  });

  test('mount, only vfs works', () => {
    expect(inDocker(flagsFor('mount', 'fsopen', 'move_mount'), cycle())).toMatch(/vfs.*\ntype= owner=1000\nA \/new$/s);
  });
});

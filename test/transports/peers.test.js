// The main job, judged by other programs.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { command, podman } from '../support/cli.js';
import { MOUNTING_DRIVERS } from '../support/images.js';
import { needs, run, tempDir, tempFile } from '../support/system.js';
import { slowUnlessOverlay, testEach } from '../support/tags.js';
import { CAPABILITY, dir, file, sha256, symlink, tar } from '../support/tar.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount', 'podman', 'skopeo', 'umoci', 'tar', 'getcap', 'busybox');

function layers() {
  const busybox = fs.readFileSync(run('sh', ['-c', 'command -v busybox']).trim());
  const base = tar(
    [dir('./'), dir('bin/'), file('bin/busybox', busybox, { mode: 0o755 }), symlink('bin/sh', 'busybox')],
    file('bin/ping', 'x', { mode: 0o755, xattrs: { 'security.capability': CAPABILITY } }),
    [dir('etc/'), file('etc/motd', 'hello'), file('etc/gone', 'soon')],
  );
  return [base, tar(dir('app/'), dir('app/lib/', { uid: 1000 }), file('app/lib/old.js', 'old'))];
}

/** An image that umoci builds and skopeo converts. */
function build(tars) {
  const work = tempDir();
  run('umoci', ['init', '--layout', `${work}/oci`]);
  run('umoci', ['new', '--image', `${work}/oci:one`]);
  for (const bytes of tars) run('umoci', ['raw', 'add-layer', '--image', `${work}/oci:one`, tempFile(bytes)]);
  run('skopeo', [
    '--insecure-policy',
    'copy',
    `oci:${work}/oci:one`,
    `docker-archive:${work}/image.tar:example.test/app:1`,
  ]);
  return work;
}

testEach(MOUNTING_DRIVERS, slowUnlessOverlay)('load, mount, change, commit and save (%s)', (driver) => {
  const tars = layers();
  const work = build(tars);
  const cli = command('--driver', driver);
  expect(cli.ok('load', '-i', `${work}/image.tar`)).toBe('Loaded image: example.test/app:1');
  const image = cli.ok('mount', 'example.test/app:1');
  for (const input of tars) expect(run('tar', ['--compare', '--numeric-owner', '-C', image], { input })).toBe('');
  expect(run('chroot', [image, '/bin/sh', '-c', 'read line < /etc/motd; echo $line'])).toBe('hello\n');
  expect(run('getcap', [join(image, 'bin/ping')])).toContain('cap_net_raw=ep');

  cli.ok('create', '--name', 'work', 'example.test/app:1');
  const root = cli.ok('mount', 'work');
  fs.writeFileSync(join(root, 'etc/new'), 'added');
  fs.rmSync(join(root, 'etc/gone'));
  fs.rmSync(join(root, 'app/lib'), { recursive: true });
  fs.mkdirSync(join(root, 'app/lib'));
  fs.writeFileSync(join(root, 'app/lib/new.js'), 'new');
  fs.writeFileSync(join(root, 'sparse'), 'head');
  fs.truncateSync(join(root, 'sparse'), 2 ** 25);
  const id = cli.ok('commit', 'work', 'example.test/app:2');
  // The peers give the root a mode of their own.
  const treeOf = (path) => ({ ...snapshot(path), '.': undefined });
  // Until the next mount, fuse-overlayfs may show the kernel's idea of a file's time, and not the disk's.
  cli.ok('unmount', 'work');
  const expected = treeOf(cli.ok('mount', 'work'));
  expect(outline(root)).toMatchObject({ 'etc/new': 'added', 'app/lib/new.js': 'new' });

  for (const format of ['docker-archive', 'oci-archive', 'oci-dir']) {
    cli.ok('save', '--format', format, '-o', `${work}/${format}`, 'example.test/app:2');
    const transport = format.replace('-dir', '');
    const { rootfs } = JSON.parse(run('skopeo', ['inspect', '--config', `${transport}:${work}/${format}`]));
    expect(rootfs.diff_ids.slice(0, 2)).toEqual(tars.map(sha256));
    // A copy verifies every blob.
    run('skopeo', ['--insecure-policy', 'copy', `${transport}:${work}/${format}`, `dir:${work}/${format}-copy`]);
  }
  for (const format of ['docker-archive', 'oci-archive']) {
    const peer = podman();
    peer('load', '-i', `${work}/${format}`);
    expect(peer('image', 'inspect', '--format', '{{.Id}}', 'example.test/app:2')).toBe(id);
    expect(treeOf(peer('image', 'mount', id))).toEqual(expected);
    peer('image', 'unmount', id);
  }
  run('umoci', ['raw', 'unpack', '--image', `${work}/oci-dir:example.test/app:2`, `${work}/unpacked`]);
  expect(treeOf(`${work}/unpacked`)).toEqual(expected);
});

test("an untouched image keeps its ID, through our archives and through podman's", () => {
  const work = build(layers());
  const [cli, peer] = [command(), podman()];
  peer('load', '-i', `${work}/image.tar`);
  const id = peer('image', 'inspect', '--format', '{{.Id}}', 'example.test/app:1');
  peer('save', '-o', `${work}/podman.tar`, 'example.test/app:1');
  cli.ok('load', '-i', `${work}/podman.tar`);
  cli.ok('save', '-o', `${work}/ours.tar`, id);
  const other = podman();
  other('load', '-i', `${work}/ours.tar`);
  expect([cli.ok('images', '-q'), other('images', '-q', '--no-trunc')]).toEqual([id, `sha256:${id}`]);

  peer('save', '--format', 'oci-archive', '-o', `${work}/podman-oci.tar`, 'example.test/app:1');
  expect(command().ok('load', '-i', `${work}/podman-oci.tar`)).toBe('Loaded image: example.test/app:1');
  expect(command().ok('load', '-i', `${work}/oci`)).toBe('Loaded image: localhost/one:latest');
});

// Not timed: checks that the whole job is right on the real workload, since a fast wrong answer is no result.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { run } from './measure.js';
import { overmount, podman } from './tools.js';
import { app, base, IMAGE_NAME, image } from './workloads.js';

function assertChanged(root) {
  assert.equal(readFileSync(`${root}/etc/added`, 'utf8'), 'new');
  assert.equal(existsSync(`${root}/etc/motd`), false);
  assert.deepEqual(readdirSync(`${root}/node_modules/lodash`), ['only']);
}

function check(work, driver) {
  const ours = (...args) => run(overmount(work, '--driver', driver, ...args));
  const theirs = (...args) => run(podman(work, ...args));
  const mounted = ours('mount', image());
  for (const layer of [base(), app()]) assert.equal(run(['tar', '--compare', '-f', layer, '-C', mounted]), '');
  assert.equal(run(['chroot', mounted, 'bash', '-c', 'echo $((6 * 7))']), '42');
  assert.match(run(['getcap', `${mounted}/usr/bin/ping`]), /cap_net_raw=ep/);

  const root = ours('mount', ours('create', '--name', 'work', IMAGE_NAME));
  writeFileSync(`${root}/etc/added`, 'new');
  rmSync(`${root}/etc/motd`);
  rmSync(`${root}/node_modules/lodash`, { recursive: true });
  mkdirSync(`${root}/node_modules/lodash/only`, { recursive: true });
  const name = 'example.test/bench:2';
  const id = ours('commit', 'work', name);
  ours('unmount', '--all');

  const digests = [base(), app()].map((layer) => `sha256:${run(['sha256sum', layer]).slice(0, 64)}`);
  for (const format of ['docker-archive', 'oci-archive', 'oci-dir']) {
    ours('save', '--format', format, '-o', `${work}/${format}`, name);
    const config = run(['skopeo', 'inspect', '--config', `${format.replace('-dir', '')}:${work}/${format}`]);
    assert.deepEqual(JSON.parse(config).rootfs.diff_ids.slice(0, 2), digests);
  }
  theirs('load', '-i', `${work}/docker-archive`);
  assertChanged(theirs('image', 'mount', id));
  theirs('image', 'unmount', id);
  run(['umoci', 'raw', 'unpack', '--image', `${work}/oci-dir:${name}`, `${work}/unpacked`]);
  assertChanged(`${work}/unpacked`);

  ours('save', '-o', `${work}/untouched`, IMAGE_NAME);
  const idOf = (path) => JSON.parse(run(['skopeo', 'inspect', '--raw', `docker-archive:${path}`])).config.digest;
  assert.equal(idOf(`${work}/untouched`), idOf(image()));
}

export function mainJob(bench) {
  for (const driver of ['overlay', 'erofs']) check(bench.fresh(), driver);
  const work = bench.fresh();
  const mounted = run(overmount(work, 'mount', '--in-place', image()));
  for (const layer of [base(), app()]) assert.equal(run(['tar', '--compare', '-f', layer, '-C', mounted]), '');
  console.log('\nThe main job is right on both drivers, as tar, chroot, getcap, podman, skopeo and umoci see it.');
}

// A small base image with a shell, and builds on it.
import { chmodSync, chownSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, load } from 'overmount';
import { archive, configOf, dockerFiles, openRepo } from './images.js';
import { run, tempFile } from './system.js';
import { dir, file, symlink, tar } from './tar.js';
import { snapshot, treeOf } from './tree.js';

export const BASE = 'localhost/base:1';
export const FROM = `FROM ${BASE}\n`;
const APPLETS =
  'sh cat ls id env touch mkdir rm ln chmod chown head od sleep pwd mv sort grep ip stat wget unshare dd'.split(' ');

function baseLayer() {
  const busybox = readFileSync(run('sh', ['-c', 'command -v busybox']).trim());
  return tar(
    ['./', 'etc/', 'usr/', 'usr/bin/', 'usr/lib/', 'home/'].map((name) => dir(name)),
    [
      dir('tmp/', { mode: 0o1777 }),
      dir('home/app/', { uid: 1000, gid: 100 }),
      symlink('bin', 'usr/bin'),
      symlink('lib', '/usr/lib'),
    ],
    [
      file('usr/bin/busybox', busybox, { mode: 0o755 }),
      APPLETS.map((name) => symlink(`usr/bin/${name}`, 'busybox')),
    ].flat(),
    file('etc/passwd', 'root:x:0:0::/root:/bin/sh\napp:x:1000:100::/home/app:/bin/sh\n'),
    file('etc/group', 'root:x:0:\nusers:x:100:\nstaff:x:50:app\n'),
    file('etc/motd', 'base'),
  );
}

export async function baseArchive() {
  const layers = [baseLayer()];
  const config = configOf(layers, {
    created: '2020-01-01T00:00:00Z',
    config: { Env: ['PATH=/usr/bin:/bin', 'FROM_BASE=yes'], Cmd: ['sh'], Labels: { base: '1' } },
    history: [{ created: '2020-01-01T00:00:00Z', created_by: 'made' }],
  });
  return tempFile(await archive(dockerFiles({ layers, config, tags: [BASE] })));
}

/** `files` as for `treeOf`. Each is someone else's, with a mode that no umask gives. */
export function contextOf(containerfile, files = {}) {
  const context = treeOf({ Containerfile: containerfile, ...files });
  for (const [name, value] of Object.entries(files).filter(([, each]) => !`${each}`.startsWith('-> '))) {
    chownSync(join(context, name), 77, 78);
    chmodSync(join(context, name), value === '<dir>' ? 0o751 : name.includes('suid') ? 0o6755 : 0o641);
  }
  return context;
}

/** A repository with the base in it. `make` builds, and adds the result's files and config to what `build` gives. */
export async function testBuilder(options) {
  const repo = await openRepo(options);
  const [base] = await load(repo, await baseArchive());
  const attempt = (context, more) => build(repo, { context, pull: 'never', ...more });
  async function make(containerfile, { files, context = contextOf(containerfile, files), ...more } = {}) {
    const result = await attempt(context, more);
    const mount = result.image.layerId === undefined ? undefined : await result.image.mount();
    const tree = mount ? snapshot(mount.path) : {};
    await mount?.close();
    const document = JSON.parse(await result.image.rawConfig());
    return { ...result, tree, document, config: document.config, layers: document.rootfs.diff_ids.length };
  }
  return { repo, base, make, attempt };
}

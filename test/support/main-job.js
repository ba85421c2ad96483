// The main job as a shell script, so that it can run as any user, in any namespace.
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { load } from 'overmount';
import { expect } from 'vitest';
import { archive, dockerFiles, openRepo } from './images.js';
import { tempDir, written } from './system.js';
import { CAPABILITY, dir, file, namesIn, sha256, symlink, tar, whiteout } from './tar.js';
import { outline, snapshot } from './tree.js';

const LAYERS = [
  tar(
    [
      dir('./'),
      dir('etc/'),
      file('etc/motd', 'hello'),
      file('etc/gone', 'soon'),
      file('etc/shadow', 'secret', { mode: 0, gid: 42 }),
    ],
    [dir('bin/'), file('bin/ping', 'x', { mode: 0o755, xattrs: { 'security.capability': CAPABILITY } })],
    [file('bin/su', 'x', { mode: 0o4755, uid: 7 }), symlink('bin/sh', 'su'), file('old', 'old')],
  ),
  tar(whiteout('old'), dir('app/'), dir('app/lib/', { uid: 1000 }), file('app/lib/old.js', 'old', { uid: 1000 })),
];

/** A directory that anyone may use, with the image example.test/app:1 in in.tar. */
export async function jobDirectory() {
  const work = tempDir();
  chmodSync(work, 0o777);
  writeFileSync(join(work, 'in.tar'), await archive(dockerFiles({ layers: LAYERS, tags: ['example.test/app:1'] })));
  return work;
}

/** For `sh -ec JOB sh WORK COMMAND...`. It prints the owners and the mode that the container shows for two files. */
export const JOB = `
cd "$1"; shift
"$@" load -i in.tar >/dev/null
"$@" create --name work example.test/app:1 >/dev/null
root=$("$@" mount work)
test ! -e "$root/old"
stat -c '%u:%g %a' "$root/bin/su" "$root/app/lib"
echo added > "$root/etc/new"
echo ! >> "$root/etc/motd"
rm "$root/etc/gone"
mv "$root/bin/ping" "$root/bin/pong"
rm -r "$root/app/lib"
mkdir "$root/app/lib"
echo new > "$root/app/lib/new.js"
"$@" commit work example.test/app:2 >/dev/null
"$@" unmount work
"$@" save -o out.tar example.test/app:2
"$@" check >/dev/null
"$@" rm work >/dev/null
"$@" rmi --all >/dev/null
test -z "$("$@" layers -q)"`;

/** Loads what the job saved into an ordinary repository, and checks it. */
export async function expectJobDone(work, { capabilities = true } = {}) {
  const [image] = await load(await openRepo(), join(work, 'out.tar'));
  const layers = await image.layers();
  expect(layers.slice(0, 2).map(({ digest }) => digest)).toEqual(LAYERS.map(sha256));
  const names = await namesIn(await written((stream) => layers[2].pack(stream)));
  expect(names.filter((name) => !name.endsWith('/'))).toEqual([
    ...['app/lib/new.js', 'app/lib/.wh.old.js', 'bin/.wh.ping', 'bin/pong', 'etc/.wh.gone', 'etc/motd', 'etc/new'],
  ]);
  const mount = await image.mount();
  const tree = snapshot(mount.path);
  await mount.close();
  expect(outline(tree)).toMatchObject({ 'etc/motd': 'hello!\n', 'etc/new': 'added\n', 'app/lib/new.js': 'new\n' });
  const owned = Object.entries(tree).filter(([, { uid, gid }]) => uid + gid > 0);
  expect(owned.map(([path, { uid, gid, mode }]) => [path, uid, gid, mode])).toEqual([
    ['bin/su', 7, 0, 0o4755],
    ['etc/shadow', 0, 42, 0],
  ]);
  expect([tree['etc/new'].mode, tree['bin/pong'].mode]).toEqual([0o644, 0o755]);
  expect(tree['bin/pong'].xattrs).toEqual(capabilities ? { 'security.capability': CAPABILITY.toString('latin1') } : {});
}

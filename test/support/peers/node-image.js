// A Docker image that can run this project: this machine's Node and a few programs, with their libraries.
import { existsSync, realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { run } from '../system.js';

const NAME = 'example.test/node:1';
const pathOf = (name) =>
  process.env.PATH.split(':')
    .map((folder) => join(folder, name))
    .find(existsSync);

/** Gives its name. Each program is in /bin, as are busybox's. The project is for the caller to bind. */
export function importNodeImage(docker, directory, programs) {
  const [tree, archive] = [join(directory, 'node-image'), join(directory, 'node-image.tar')];
  run('mkdir', ['-p', ...['bin', 'etc', 'tmp'].map((name) => join(tree, name))]);
  for (const path of [process.execPath, ...['busybox', ...programs].map(pathOf)]) {
    const libraries = run('sh', ['-c', 'ldd "$0"; true', path]).match(/\/\S+(?= \(0x)/g) ?? [];
    run('cp', [realpathSync(path), join(tree, 'bin', basename(path))]);
    if (libraries.length > 0) run('cp', ['--parents', '--dereference', ...libraries, tree]);
  }
  run('chroot', [
    tree,
    '/bin/busybox',
    'sh',
    '-c',
    'for a in $(busybox --list); do [ -e /bin/$a ] || busybox ln -s busybox /bin/$a; done',
  ]);
  run('tar', ['-C', tree, '-cf', archive, '.']);
  docker('import', archive, NAME);
  return NAME;
}

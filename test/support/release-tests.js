// The tests of release 8c1b858, taken from the history and pointed at another build of the package.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const RELEASE = '8c1b858';

/** A file as that release had it. */
export const releasedFile = (path) =>
  execFileSync('git', ['show', `${RELEASE}:${path}`], { cwd: PROJECT, encoding: 'utf8' });

/** These test private modules, the scripts or the packaging, or need a VM. */
const LEFT_OUT = ['bench', 'package', 'scripts', 'vm', 'sys/addon.test.js', 'tar/parser.test.js'];

/** Where the private modules that the other tests lean on have gone. */
const MOVED = {
  'archive/pattern.js': 'archive/select/pattern.js',
  'store/object.js': 'store/objects/stored-object.js',
  'sys/batch.js': 'sys/io/batch.js',
  'sys/lock.js': 'sys/files/lock.js',
  'tar/compression.js': 'tar/compression/compression.js',
  'transports/registry/credentials.js': 'transports/registry/access/credentials.js',
};

/** A writable mount now lies on a read-only guard, so the mount table has its path twice. Programs see one mount. */
const ONE_LINE_A_PATH = `
export const mountsUnder = (directory) => [...new Set(everyMountUnder(directory))];`;

/** Fills an empty folder, in which vitest then runs that release's tests on the package in `home`. */
export function layOutReleaseTests(folder, home) {
  const parts = ['test', 'examples', 'README.md', 'vitest.config.js'];
  const archive = execFileSync('git', ['archive', RELEASE, ...parts], { cwd: PROJECT, maxBuffer: 2 ** 28 });
  execFileSync('tar', ['-x', '-C', folder], { input: archive });
  for (const name of LEFT_OUT) fs.rmSync(join(folder, 'test', name), { recursive: true });
  for (const name of fs.readdirSync(join(folder, 'test'), { recursive: true }).filter((each) => each.endsWith('.js'))) {
    const path = join(folder, 'test', name);
    const follow = (_, module) => `/dist/${MOVED[module] ?? module}`;
    fs.writeFileSync(path, fs.readFileSync(path, 'utf8').replace(/\/dist\/([\w/-]+\.js)/g, follow));
  }
  const system = join(folder, 'test/support/system.js');
  const helpers = fs.readFileSync(system, 'utf8').replaceAll('mountsUnder(', 'everyMountUnder(');
  fs.writeFileSync(system, helpers + ONE_LINE_A_PATH);
  // Copies, since some tests bind the folder elsewhere. With this package.json, "overmount" means the folder itself.
  for (const name of ['package.json', 'dist', 'prebuilds', 'build/Release/overmount.node'])
    if (fs.existsSync(join(home, name))) fs.cpSync(join(home, name), join(folder, name), { recursive: true });
  fs.symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'));
}

// Fills prebuilds/ for `npm pack`: this machine's architecture, and each other whose Debian cross compiler is installed.
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { bin, nodeDirectory, root, run, setup, step } from './setup.js';

const TRIPLETS = { x64: 'x86_64-linux-gnu-', arm64: 'aarch64-linux-gnu-' };
const SOURCES = ['binding.gyp', 'native'];
// The headers are copied, not linked, so that they have the paths that ccache saw in the checkout's own build.
const COPIED = [...SOURCES, 'package.json', 'node_modules/node-addon-api'];

function prebuild(arch, prefix) {
  // In a copy, since prebuildify empties build/ and leaves another architecture's objects there.
  const copy = mkdtempSync(join(tmpdir(), 'overmount-prebuild-'));
  process.on('exit', () => rmSync(copy, { recursive: true, force: true }));
  for (const name of COPIED) cpSync(join(root, name), join(copy, name), { recursive: true });
  symlinkSync(join(root, 'node_modules/.bin'), join(copy, 'node_modules/.bin'));
  const tools = prefix && { CC: `${prefix}gcc`, CXX: `${prefix}g++` };
  const env = { ...process.env, ...tools, JOBS: 'max', ...(nodeDirectory && { npm_config_nodedir: nodeDirectory }) };
  const flags = ['--napi', '--tag-libc', '--strip', `--strip-bin=${prefix}strip`, `--arch=${arch}`, `--out=${root}`];
  run(bin('prebuildify'), [...flags, `--target=${process.versions.node}`], { cwd: copy, env, stdio: 'pipe' });
}

setup();
for (const [arch, triplet] of Object.entries(TRIPLETS)) {
  const [prefix, output] = [arch === process.arch ? '' : triplet, `prebuilds/linux-${arch}`];
  if (!spawnSync(`${prefix}g++`, ['--version']).error) {
    step(`Building the addon for ${arch}`, output, SOURCES, () => prebuild(arch, prefix));
    continue;
  }
  // One from older sources must not be packed.
  if (existsSync(join(root, output))) rmSync(join(root, output), { recursive: true });
  console.error(`${prefix}g++ is not installed, so ${arch} will compile on install.`);
}

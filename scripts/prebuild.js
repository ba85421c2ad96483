// Fills prebuilds/ for `npm pack`, with the addon for each machine whose compiler is installed: Debian's g++ and its
// cross compilers for glibc, and zig for musl. zig brings musl's headers, and a C++ library that it links in.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { bin, nodeDirectory, root, run, setup, step } from './setup.js';

const PROCESSORS = { x64: 'x86_64', arm64: 'aarch64' };
const SOURCES = ['binding.gyp', 'native'];
// The headers are copied, not linked, so that they have the paths that ccache saw in the checkout's own build.
const COPIED = [...SOURCES, 'package.json', 'node_modules/node-addon-api'];
// Node on Alpine has libstdc++ and its unwinder loaded. Were ours visible too, an exception would pass through parts of each.
const EXPORTS = '{ global: napi_register_module_v*; node_api_module_get_api_version_v*; local: *; };\n';

/** The program that must be installed, and what node-gyp and prebuildify are to be told. */
function toolchainOf(arch, libc) {
  if (libc === 'musl') {
    const target = `-target ${PROCESSORS[arch]}-linux-musl -g0`;
    const env = { CC: `zig cc ${target}`, CXX: `zig c++ ${target}`, LDFLAGS: '-s -Wl,--version-script=../exports.map' };
    return { program: 'zig', env, flags: [] };
  }
  if (arch === process.arch) return { program: 'g++', flags: ['--strip'] };
  const prefix = `${PROCESSORS[arch]}-linux-gnu-`;
  const env = { CC: `${prefix}gcc`, CXX: `${prefix}g++` };
  return { program: env.CXX, env, flags: ['--strip', `--strip-bin=${prefix}strip`] };
}

/** Parsing napi.h is most of the work of compiling a file, so all of them as one take a fifth of the time. */
function uniteSources(folder) {
  const gyp = readFileSync(join(folder, 'binding.gyp'), 'utf8');
  const [list] = /"sources": \[[^\]]*]/.exec(gyp);
  writeFileSync(
    join(folder, 'all.cc'),
    list
      .match(/"native\/.*"/g)
      .map((name) => `#include ${name}\n`)
      .join(''),
  );
  writeFileSync(join(folder, 'binding.gyp'), gyp.replace(list, '"sources": ["all.cc"]'));
}

function prebuild(arch, libc, toolchain, output) {
  // In a copy, since prebuildify empties build/ and leaves another architecture's objects there.
  const copy = mkdtempSync(join(tmpdir(), 'overmount-prebuild-'));
  process.on('exit', () => rmSync(copy, { recursive: true, force: true }));
  for (const name of COPIED) cpSync(join(root, name), join(copy, name), { recursive: true });
  symlinkSync(join(root, 'node_modules/.bin'), join(copy, 'node_modules/.bin'));
  writeFileSync(join(copy, 'exports.map'), EXPORTS);
  // This machine's own is compiled exactly as the one that the tests run on.
  if (toolchain.env) uniteSources(copy);
  const headers = nodeDirectory && { npm_config_nodedir: nodeDirectory };
  const env = { ...process.env, ...toolchain.env, JOBS: 'max', ...headers };
  const flags = ['--napi', '--tag-libc', `--libc=${libc}`, `--arch=${arch}`, `--target=${process.versions.node}`];
  run(bin('prebuildify'), [...flags, ...toolchain.flags], { cwd: copy, env, stdio: 'pipe' });
  cpSync(join(copy, 'prebuilds'), join(root, output, 'prebuilds'), { recursive: true });
}

setup();
// One from older sources must not be packed.
rmSync(join(root, 'prebuilds'), { recursive: true, force: true });
for (const [arch, libc] of Object.keys(PROCESSORS).flatMap((each) => [
  [each, 'glibc'],
  [each, 'musl'],
])) {
  const [name, toolchain] = [`${arch}-${libc}`, toolchainOf(arch, libc)];
  if (spawnSync(toolchain.program, ['--help']).error) {
    console.error(`${toolchain.program} is not installed, so ${name} will compile on install.`);
    continue;
  }
  const output = `.cache/prebuilds/${name}`;
  const inputs = [...SOURCES, 'scripts/prebuild.js', 'package-lock.json'];
  step(`Building the addon for ${name}`, output, inputs, () => prebuild(arch, libc, toolchain, output));
  cpSync(join(root, output, 'prebuilds'), join(root, 'prebuilds'), { recursive: true });
}

// Brings a checkout up to date: dependencies, the addon, and dist/. Each step is skipped if its inputs are unchanged.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));
export const bin = (name) => join(root, 'node_modules/.bin', name);

/** Runs a program, and ends this one with its status if it fails. */
export function run(program, args, options = {}) {
  const { status, error, stdout, stderr } = spawnSync(program, args, { cwd: root, stdio: 'inherit', ...options });
  if (error) console.error(`cannot run ${program}: ${error.message}`);
  if (status === 0) return;
  for (const output of [stdout, stderr]) if (output) process.stderr.write(output);
  process.exit(status ?? 1);
}

/** Runs a program in a mount namespace of its own where it may, so that no mount outlives it. */
export function runUnshared(program, args, options) {
  if (spawnSync('unshare', ['-m', 'true']).status !== 0) return run(program, args, options);
  const env = { ...process.env, OVERMOUNT_OWN_MOUNTS: '1' };
  return run('unshare', ['-m', program, ...args], { env, ...options });
}

/** Runs a program as `runUnshared` does, and in a network namespace that has only loopback. It needs root. */
export function runOffline(program, args, options) {
  const script = 'ip link set lo up && exec "$@"';
  return runUnshared('unshare', ['-n', 'sh', '-c', script, 'sh', program, ...args], options);
}

function fingerprint(inputs) {
  const hash = createHash('sha256');
  for (const input of inputs.map((name) => join(root, name))) {
    const names = statSync(input).isDirectory() ? readdirSync(input, { recursive: true }).sort() : [''];
    for (const name of names.filter((each) => statSync(join(input, each)).isFile())) {
      hash.update(`${name}\0`).update(readFileSync(join(input, name)));
    }
  }
  return hash.digest('hex');
}

/** Where Node's own headers are, if they came with it. With them, node-gyp downloads nothing. */
export const nodeDirectory = [dirname(dirname(process.execPath))].find((prefix) =>
  existsSync(join(prefix, 'include/node/node_api.h')),
);

export function step(description, output, inputs, make) {
  const stamp = join(root, output, '.stamp');
  const wanted = fingerprint(inputs);
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return;
  console.error(`${description}…`);
  make();
  writeFileSync(stamp, wanted);
}

// Standard output belongs to the command that follows, and standard input may be its archive.
const quietly =
  (program, ...args) =>
  () =>
    run(program, args, { stdio: ['ignore', 'pipe', 'pipe'], maxBuffer: 2 ** 26 });

export const compile = () =>
  step(
    'Compiling',
    'dist',
    [
      'lib',
      'tsconfig.json',
      'tsconfig.build.json',
      'scripts/compile.js',
      'scripts/entry-points.js',
      'scripts/bundle-command.js',
      'scripts/bundle-libraries.js',
      'package-lock.json',
    ],
    quietly(process.execPath, 'scripts/compile.js'),
  );

export function setup() {
  // Under "npm pack --dry-run", or a global install, this one would inherit that.
  const install = ['ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund', '--no-dry-run', '--no-global'];
  step('Installing dependencies', 'node_modules', ['package-lock.json'], quietly('npm', ...install));
  const headers = nodeDirectory ? [`--nodedir=${nodeDirectory}`] : [];
  step(
    'Building the addon',
    'build',
    ['binding.gyp', 'native'],
    quietly(bin('node-gyp'), 'rebuild', '--jobs=max', ...headers),
  );
  compile();
}

if (process.argv[1] === fileURLToPath(import.meta.url)) setup();

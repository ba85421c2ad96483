// `node scripts/test.js LANE [--node=MAJOR] [ARGUMENT...]` prepares what a lane needs, and runs it. The arguments go to
// vitest. test/support/runner/lanes.js says which tests each lane has.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { makeRelease } from '../test/support/peers/release.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { layOutReleaseTests } from '../test/support/release-tests.js';
import { isolate } from '../test/support/runner/isolation.js';
import { bin, root, run, runOffline, runUnshared, setup, step } from './setup.js';

const [, , lane, ...args] = process.argv;
const vitest = [join(root, 'node_modules/vitest/vitest.mjs'), 'run', ...args];
const runVitest = () => runUnshared(process.execPath, vitest);
const runScript = () => run(process.execPath, [`scripts/test/${lane}.js`, ...args]);

function usage(message) {
  console.error(message);
  process.exit(2);
}

function runSanitized() {
  const prebuild = join(root, 'build-sanitized');
  const flags = ['--out', join(prebuild, 'build'), '--parallel', `${availableParallelism()}`];
  run(bin('cmake-js'), ['build', ...flags, '--CDCMAKE_CXX_COMPILER=g++'], { stdio: 'pipe' });

  // Node is not built with ASan, so the runtime must be loaded first, and with it the C++ runtime that it intercepts.
  const library = (name) => execFileSync('g++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();
  process.env.OVERMOUNT_TEST_ENV = JSON.stringify({
    // node-gyp-build looks here first.
    OVERMOUNT_PREBUILD: prebuild,
    // Node does not free everything at exit. Descriptors and threads are counted by the tests instead.
    ASAN_OPTIONS: 'detect_leaks=0:abort_on_error=1',
    UBSAN_OPTIONS: 'print_stacktrace=1:abort_on_error=1',
    LD_PRELOAD: `${library('libasan.so')} ${library('libstdc++.so')}`,
  });
  runVitest();
}

/** This needs the npm registry, for the package's dependencies and for the tools that load it. */
function runPackage() {
  const [packed, tools, source] = [join(root, '.cache/package'), '.cache/package-tools', 'test/suites/package/tools'];
  const quiet = { stdio: ['ignore', 'pipe', 'pipe'] };
  step('Installing Jest, Bun and Deno', tools, [source], () => {
    cpSync(join(root, source), join(root, tools), { recursive: true });
    run('npm', ['ci', '--prefix', tools, '--ignore-scripts', '--no-audit', '--no-fund'], quiet);
  });
  console.error('Packing…');
  rmSync(packed, { recursive: true, force: true });
  mkdirSync(packed);
  run('npm', ['pack', '--pack-destination', packed], quiet);
  renameSync(join(packed, readdirSync(packed)[0]), join(packed, 'overmount.tgz'));
  runVitest();
}

function runPeers() {
  if (process.geteuid() !== 0) usage('this needs root, to install and run the peers');
  makePeerRoot();
  makeRelease();
  runOffline(process.execPath, vitest);
}

function runRelease() {
  const cwd = join(root, '.cache/release-tests');
  rmSync(cwd, { recursive: true, force: true });
  mkdirSync(cwd, { recursive: true });
  layOutReleaseTests(cwd, root);
  // Those tests had no isolation of their own, so all of them get what one of today's test files does.
  process.env.OVERMOUNT_OWN_MOUNTS = '1';
  isolate();
  runOffline(process.execPath, vitest, { cwd });
}

/** Starts this script again on that major version of Node, which it installs in .cache/. */
function runOnNode(major, rest) {
  // What the package "node" would fetch with an install script.
  const [name, prefix] = [`node-linux-${process.arch}`, join(root, `.cache/node-${major}`)];
  const node = join(prefix, 'node_modules', name, 'bin/node');
  mkdirSync(prefix, { recursive: true });
  if (!existsSync(node))
    run('npm', ['install', '--prefix', prefix, '--ignore-scripts', '--no-audit', '--no-fund', `${name}@${major}`]);
  process.env.PATH = dirname(node) + delimiter + process.env.PATH;
  run(node, ['--version']);
  run(node, ['scripts/test.js', lane, ...rest]);
}

const RUNNERS = {
  quick: runVitest,
  slow: runVitest,
  portable: runVitest,
  unprivileged: runScript,
  sanitized: runSanitized,
  wine: runScript,
  package: runPackage,
  peers: runPeers,
  vm: runScript,
  release: runRelease,
};

if (!Object.hasOwn(RUNNERS, lane))
  usage(`usage: npm run test:lane -- LANE [--node=MAJOR] [FILTER...]\nlanes: ${Object.keys(RUNNERS).join(', ')}`);
const nodeFlag = args.find((word) => /^--node(=|$)/.test(word));
if (nodeFlag && !/^--node=\d+$/.test(nodeFlag)) usage('--node takes a major version, as in --node=24');

setup();
process.env.OVERMOUNT_LANE = lane;
if (nodeFlag) runOnNode(nodeFlag.split('=')[1], args.toSpliced(args.indexOf(nodeFlag), 1));
else RUNNERS[lane]();

// Runs the tests that reach the addon on a build with AddressSanitizer and UBSan. It needs cmake and g++.
import { execFileSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { bin, root, run, runUnshared, setup } from './setup.js';

setup();
const prebuild = join(root, 'build-sanitized');
const flags = [
  '--out',
  join(prebuild, 'build'),
  '--parallel',
  `${availableParallelism()}`,
  '--CDCMAKE_CXX_COMPILER=g++',
];
run(bin('cmake-js'), ['build', ...flags], { stdio: 'pipe' });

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
runUnshared(bin('vitest'), [
  'run',
  'test/sys/',
  'test/tar/',
  'test/archive/',
  'test/drivers/conformance/layers',
  'test/drivers/erofs/erofs',
  ...process.argv.slice(2),
]);

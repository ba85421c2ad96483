// As much of Alpine as Debian can give: musl's loader and C library beneath a copy of this Node.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { PROJECT, run, tempDir } from '../../../support/system.js';

const [GLIBC_LOADER, MUSL_LOADER] = ['/lib64/ld-linux-x86-64.so.2', '/lib/ld-musl-x86_64.so.1'];
const TMPFS = 0x01021994;

/** Gives that Node's path. Until the test ends, the test file's own /etc says that this is Alpine. It needs x64. */
export function nodeOnMusl() {
  const folder = tempDir();
  const source = join(PROJECT, 'test/suites/package/support/glibc-on-musl.c');
  run('musl-gcc', ['-shared', '-fPIC', '-w', '-o', join(folder, 'libxx.so.2'), source]);
  fs.symlinkSync('libxx.so.2', join(folder, 'ld-linux-x86-64.so.2'));
  const program = fs.readFileSync(process.execPath);
  program.write(MUSL_LOADER.padEnd(GLIBC_LOADER.length, '\0'), program.indexOf(GLIBC_LOADER));
  // The first library that Node asks for, which musl does not need. Ours then comes before libstdc++.
  program.write('libxx.so.2', program.indexOf('libdl.so.2'));
  fs.writeFileSync(join(folder, 'node'), program, { mode: 0o755 });

  expect(fs.statfsSync('/etc').type).toBe(TMPFS);
  const files = { 'alpine-release': '', 'ld-musl-x86_64.path': `${folder}:/usr/lib/x86_64-linux-gnu` };
  for (const [name, content] of Object.entries(files)) {
    fs.writeFileSync(join('/etc', name), content);
    onTestFinished(() => fs.rmSync(join('/etc', name)));
  }
  return join(folder, 'node');
}

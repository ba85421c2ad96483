// Runs the tests of overmount/archive and Root as "nobody". It needs root, to become that user.
import { existsSync, mkdirSync, mkdtempSync, rmdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { root, run, runUnshared } from '../setup.js';

const args = process.argv.slice(2);
if (args[0] !== '--stage') {
  const directory = mkdtempSync(join(tmpdir(), 'overmount-nobody-'));
  process.on('exit', () => rmdirSync(directory));
  runUnshared(process.execPath, [fileURLToPath(import.meta.url), '--stage', directory, ...args]);
} else {
  const [, stage, ...filters] = args;
  if (!process.env.OVERMOUNT_OWN_MOUNTS) throw new Error('this needs root, with CAP_SYS_ADMIN');
  // The checkout, or Node itself, may lie in a folder that only its owner can enter.
  run('mount', ['-t', 'tmpfs', '-o', 'mode=755', 'tmpfs', stage]);
  const places = { project: root, shared: join(root, '../shared'), node: process.execPath };
  for (const [name, source] of Object.entries(places).filter(([, path]) => existsSync(path))) {
    if (name === 'node') writeFileSync(join(stage, name), '');
    else mkdirSync(join(stage, name));
    run('mount', ['--bind', source, join(stage, name)]);
  }
  const user = ['--reuid=65534', '--regid=65534', '--clear-groups'];
  const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--configLoader=native', '--no-cache'];
  const env = { ...process.env, HOME: '/nonexistent', PATH: '/usr/sbin:/usr/bin:/sbin:/bin' };
  run('setpriv', [...user, join(stage, 'node'), ...vitest, ...filters], { cwd: join(stage, 'project'), env });
}

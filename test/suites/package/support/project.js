// A user's project, with the tarball that scripts/test.js has packed.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { inject } from 'vitest';
import { PROJECT, run, tempDir } from '../../../support/system.js';

export const TARBALL = join(PROJECT, '.cache/package/overmount.tgz');
export const tool = (name) => join(PROJECT, 'node_modules/.bin', name);
/** A file of the packages in test/suites/package/tools/. */
export const extraTool = (path) => join(PROJECT, '.cache/package-tools/node_modules', path);

// For npm alone, which needs the user's settings to reach a registry. As in a user's shell, no script of ours is running
// and our tools are not on the path.
export const npmEnvironment = Object.fromEntries(
  Object.entries(inject('userEnvironment')).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name)),
);
npmEnvironment.PATH = npmEnvironment.PATH.split(':')
  .filter((folder) => !folder.includes('node_modules/.bin'))
  .join(':');

/** Runs `npm install` in a new project, and gives its folder. */
export function install(args, env) {
  const cwd = tempDir();
  fs.writeFileSync(join(cwd, 'package.json'), '{}');
  const options = { cwd, env: { ...npmEnvironment, ...env } };
  run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...args], options);
  return cwd;
}

const installed = join(PROJECT, `.cache/package/installed-${process.pid}`);

/** A new project as `npm install --ignore-scripts` leaves it. npm runs once for each test file. */
export function project({ addon = true } = {}) {
  if (!fs.existsSync(installed)) run('cp', ['-a', install(['--ignore-scripts', TARBALL]), installed]);
  const folder = tempDir();
  run('cp', ['-aT', installed, folder]);
  if (!addon) fs.rmSync(join(folder, 'node_modules/overmount/prebuilds'), { recursive: true });
  return folder;
}

/** The flags with which tsc checks a user's files, and every declaration that they reach. */
export const TYPE_FLAGS = [
  ...['--strict', '--noEmit', '--target', 'es2022'],
  ...['--typeRoots', join(PROJECT, 'node_modules/@types'), '--types', 'node'],
];

// Packs the project, and installs and uses it as a user would. It needs the npm registry, for the dependencies and for
// test/package/tools/.
import { cpSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { bin, root, run, runUnshared, setup, step } from './setup.js';

const [packed, tools] = [join(root, '.cache/package'), '.cache/package-tools'];
const quiet = { stdio: ['ignore', 'pipe', 'pipe'] };

setup();
step('Installing Jest, Bun and Deno', tools, ['test/package/tools'], () => {
  cpSync(join(root, 'test/package/tools'), join(root, tools), { recursive: true });
  run('npm', ['ci', '--prefix', tools, '--ignore-scripts', '--no-audit', '--no-fund'], quiet);
});
console.error('Packing…');
rmSync(packed, { recursive: true, force: true });
mkdirSync(packed);
run('npm', ['pack', '--pack-destination', packed], quiet);
renameSync(join(packed, readdirSync(packed)[0]), join(packed, 'overmount.tgz'));

process.env.OVERMOUNT_SUITE = 'package';
runUnshared(bin('vitest'), ['run', ...process.argv.slice(2)]);

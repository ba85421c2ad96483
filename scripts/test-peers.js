// Runs test/peers/ against Debian 13's container tools, which it installs in a folder of their own. It needs root.
import { makeRelease } from '../test/support/peers/release.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { bin, runOffline, setup } from './setup.js';

if (process.geteuid() !== 0) {
  console.error('this needs root, to install and run the peers');
  process.exit(1);
}
setup();
makePeerRoot();
makeRelease();
process.env.OVERMOUNT_SUITE = 'peers';
runOffline(bin('vitest'), ['run', ...process.argv.slice(2)]);

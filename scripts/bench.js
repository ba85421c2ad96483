import { downloadWorkloads } from '../bench/workloads.js';
import { makePeerRoot } from '../test/support/peers/rootfs.js';
import { runOffline, setup } from './setup.js';

if (process.geteuid() !== 0) {
  console.error('the benchmark needs root, to mount and to run the peers');
  process.exit(1);
}
setup();
makePeerRoot();
downloadWorkloads();
runOffline(process.execPath, ['bench/run.js', ...process.argv.slice(2)]);

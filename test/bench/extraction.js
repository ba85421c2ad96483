import { overmount } from './tools.js';
import { app, gzippedBase, nodeTar } from './workloads.js';

const NODE_TAR = `require(process.argv[1]).x({ file: process.argv[2], cwd: process.argv[3], sync: true, preserveOwner: true })`;

export function extraction(bench) {
  for (const [name, path, target] of [
    ['app', app(), 0.7],
    ['gzipped base', gzippedBase(), 0.5],
  ]) {
    const results = bench.race(`Extract ${name}`, {
      overmount: (directory) => overmount(directory, 'extract', '--preserve', path, directory),
      'GNU tar': (directory) => ['tar', '-xpf', path, '-C', directory],
      'node-tar': (directory) => [process.execPath, '-e', NODE_TAR, `${nodeTar()}/node_modules/tar`, path, directory],
    });
    const { seconds } = results.overmount;
    bench.atMost(`Extract ${name}, against GNU tar`, seconds / results['GNU tar'].seconds, target);
    if (name === 'app') bench.atLeast('Extract app, against node-tar', results['node-tar'].seconds / seconds, 5);
  }
}

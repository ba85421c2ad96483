import { run } from './measure.js';
import { overmount } from './tools.js';
import { app, gzippedBase, nodeTar } from './workloads.js';

const nodeTarCall = (call, ...args) => [
  process.execPath,
  '-e',
  `const [, tar, file, cwd] = process.argv; require(tar).${call}`,
  `${nodeTar()}/node_modules/tar`,
  ...args,
];
const portable = (...args) => ['env', 'OVERMOUNT_EXECUTOR=portable', ...overmount(...args)];

function extract(bench, name, path, target) {
  const results = bench.race(`Extract ${name}`, {
    overmount: (directory) => overmount(directory, 'extract', '--preserve', path, directory),
    'overmount, portable': (directory) => portable(directory, 'extract', '--preserve', path, directory),
    'GNU tar': (directory) => ['tar', '-xpf', path, '-C', directory],
    'node-tar': (directory) => nodeTarCall('x({ file, cwd, sync: true, preserveOwner: true })', path, directory),
  });
  const lead = (contender) => results['node-tar'].seconds / results[contender].seconds;
  bench.atMost(`Extract ${name}, against GNU tar`, results.overmount.seconds / results['GNU tar'].seconds, target);
  if (name === 'app') bench.atLeast('Extract app, against node-tar', lead('overmount'), 5);
  bench.atLeast(`Extract ${name} portably, against node-tar`, lead('overmount, portable'), 1);
}

function pack(bench, name, path) {
  const tree = bench.fresh();
  run(['tar', '-xpf', path, '-C', tree]);
  const results = bench.race(`Pack ${name}`, {
    overmount: (directory) => overmount(directory, 'pack', '-o', `${directory}/out.tar`, tree),
    'overmount, portable': (directory) => portable(directory, 'pack', '-o', `${directory}/out.tar`, tree),
    'node-tar': (directory) => nodeTarCall("c({ file, cwd, sync: true }, ['.'])", `${directory}/out.tar`, tree),
  });
  const lead = results['node-tar'].seconds / results['overmount, portable'].seconds;
  bench.atLeast(`Pack ${name} portably, against node-tar`, lead, 1);
}

export function extraction(bench) {
  extract(bench, 'app', app(), 0.7);
  extract(bench, 'gzipped base', gzippedBase(), 0.5);
  pack(bench, 'app', app());
  pack(bench, 'base', gzippedBase());
}

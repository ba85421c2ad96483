import { copyFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { run } from './measure.js';
import { overmount } from './tools.js';
import { app } from './workloads.js';

/** One file of app grows by a line, which moves all that follows it in the tar. */
export function delta(bench) {
  const [maker, receiver] = [bench.fresh(), bench.fresh()];
  const [changed, saved, member] = [
    join(maker, 'changed.tar'),
    join(maker, 'delta.tar'),
    'node_modules/lodash/lodash.js',
  ];
  copyFileSync(app(), changed);
  run(['tar', '-C', maker, '-xf', changed, member]);
  writeFileSync(join(maker, member), `// One more line.\n${readFileSync(join(maker, member))}`);
  run(['tar', '--delete', '-f', changed, member]);
  run(['tar', '-C', maker, '-rf', changed, member]);

  const command = (directory, ...words) => run(overmount(directory, '--driver', 'erofs', ...words));
  command(maker, 'import', app(), 'app:1');
  const target = command(maker, 'import', changed, 'app:2');
  command(maker, 'save', '-o', saved, 'app:1');
  command(receiver, 'load', '-i', saved);
  const { seconds } = bench.time(overmount(maker, 'delta', 'app:1', 'app:2', 'app:update'));
  command(maker, 'save', '-o', saved, 'app:update');
  command(receiver, 'load', '-i', saved);
  if (JSON.parse(command(receiver, 'inspect', 'app:update'))[0].id !== target)
    throw new Error('the delta gave another image');

  const [size, whole] = [statSync(saved).size, gzipSync(readFileSync(changed)).length];
  console.log(
    `\nA delta for one file of app\n  ${size} bytes as an uncompressed archive, against ${whole}; made in ${seconds.toFixed(2)} s`,
  );
  bench.atMost("A delta for one file, against the layer's gzipped size", (100 * size) / whole, 2, '%');
}

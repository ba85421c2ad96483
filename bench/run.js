// npm run bench -- [--rounds N] [--chart FILE.svg] [--results FILE.json] [--keep] [SCENARIO...]
// docs/performance.md has the method.
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { build } from './build.js';
import { drawChart } from './chart.js';
import { commands } from './commands.js';
import { copy } from './copy.js';
import { extraction } from './extraction.js';
import { growth, responsiveness } from './growth.js';
import { commit, importLarge, load, read } from './images.js';
import { lazy, partial } from './lazy.js';
import { mainJob } from './main-job.js';
import { Bench, run } from './measure.js';
import { pull, slowPull } from './pull.js';
import { delta } from './registry.js';
import { containerCycle, scale } from './store.js';

const SCENARIOS = {
  load,
  pull,
  'slow-pull': slowPull,
  lazy,
  partial,
  large: importLarge,
  commit,
  copy,
  delta,
  build,
  extract: extraction,
  read,
  growth,
  loop: responsiveness,
  scale,
  run: commands,
  container: containerCycle,
  'main-job': mainJob,
};

const { values, positionals } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    chart: { type: 'string' },
    results: { type: 'string' },
    keep: { type: 'boolean' },
  },
  allowPositionals: true,
});
const unknown = positionals.find((name) => !Object.hasOwn(SCENARIOS, name));
if (unknown) throw new Error(`there is no scenario ${unknown}; choose from ${Object.keys(SCENARIOS).join(', ')}`);
if (!process.env.OVERMOUNT_OWN_MOUNTS) throw new Error('the benchmark mounts: run "npm run bench" as root');
// The peers get a bare environment too. With the first of these, Node reads certificates before it starts anything.
for (const name of ['NODE_EXTRA_CA_CERTS', 'NODE_OPTIONS']) delete process.env[name];

const bench = new Bench(mkdtempSync(join(tmpdir(), 'overmount-bench-')), Number(values.rounds));
try {
  const filesystem = run(['findmnt', '-no', 'FSTYPE', '-T', bench.work]);
  console.log(
    `${availableParallelism()} cores of ${cpus()[0].model}, Linux ${release()}, ${filesystem}, Node ${process.version}`,
  );
  for (const name of positionals.length > 0 ? positionals : Object.keys(SCENARIOS)) await SCENARIOS[name](bench);
  console.log();
  for (const { what, value, unit, target, met } of bench.rows) {
    console.log(`${met ? 'met   ' : 'MISSED'}  ${what}: ${Number(value.toPrecision(3))}${unit} (${target})`);
  }
  // With those of earlier runs, so that a chart can be made a scenario at a time.
  const earlier = values.results && existsSync(values.results) ? JSON.parse(readFileSync(values.results)) : [];
  const races = new Map([...earlier, ...bench.races]);
  if (values.results) writeFileSync(values.results, JSON.stringify([...races]));
  if (values.chart) writeFileSync(values.chart, drawChart(races));
  process.exitCode = bench.rows.every(({ met }) => met) ? 0 : 1;
} finally {
  await bench.close();
  const points = run(['findmnt', '-rno', 'TARGET']).split('\n');
  for (const point of points.filter((path) => path.startsWith(`${bench.work}/`)).reverse())
    run(['umount', '-l', point]);
  if (values.keep) console.log(`\nThe stores are left in ${bench.work}`);
  else run(['rm', '-rf', '--one-file-system', bench.work]);
}

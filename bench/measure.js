// Times whole processes. Contenders take turns, so that a slow minute falls on all of them alike.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openPeers } from '../test/support/peers/session.js';

const cache = fileURLToPath(new URL('../.cache/workloads', import.meta.url));
mkdirSync(cache, { recursive: true });
/** Without symlinks, which the peers' root filesystem would not have. */
export const CACHE = realpathSync(cache);

export function run(argv, options = {}) {
  const result = spawnSync(argv[0], argv.slice(1), { encoding: 'utf8', maxBuffer: 2 ** 28, ...options });
  if (result.error?.code === 'ENOENT')
    throw new Error(`the benchmark needs ${argv[0]}; docs/performance.md lists the packages`);
  if (result.status !== 0) throw new Error(`${argv.join(' ')} failed: ${result.stderr}${result.stdout}`);
  return Buffer.isBuffer(result.stdout) ? result.stdout : result.stdout.trim();
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export class Bench {
  rows = [];
  races = new Map();
  #peers;

  constructor(work, rounds) {
    this.work = work;
    this.rounds = rounds;
  }

  /** Nothing is deleted until the end: freeing a tree slows the runs after it. */
  fresh() {
    return mkdtempSync(join(this.work, 'run-'));
  }

  /** The session in which Debian 13's tools run. */
  peers() {
    this.#peers ??= openPeers(this.fresh(), { share: [CACHE] });
    return this.#peers;
  }

  async close() {
    await (await this.#peers)?.close();
  }

  time(argv) {
    const report = join(this.work, 'peak');
    // What an earlier run left unwritten must not be charged to this one.
    run(['sync', '-f', this.work]);
    const start = performance.now();
    run(['time', '-f', '%M', '-o', report, ...argv]);
    return {
      seconds: (performance.now() - start) / 1000,
      megabytes: (Number(readFileSync(report, 'utf8')) * 1024) / 1e6,
    };
  }

  /** `contenders` maps a name to a function from a new directory to a command. Gives median time and peak memory. */
  race(title, contenders, most = Infinity) {
    const samples = Object.entries(contenders).map(([name, command]) => ({ name, command, runs: [] }));
    for (let round = 0; round < Math.min(this.rounds, most); round++) {
      for (const { command, runs } of samples) runs.push(this.time(command(this.fresh())));
    }
    return this.report(title, Object.fromEntries(samples.map(({ name, runs }) => [name, runs])));
  }

  /** `samples` maps a name to what `time` gave for it. */
  report(title, samples) {
    console.log(`\n${title}`);
    const results = {};
    for (const [name, runs] of Object.entries(samples)) {
      const times = runs.map(({ seconds }) => seconds);
      results[name] = { seconds: median(times), megabytes: Math.max(...runs.map(({ megabytes }) => megabytes)) };
      const range = `${Math.min(...times).toFixed(2)} to ${Math.max(...times).toFixed(2)}`;
      console.log(
        `  ${name.padEnd(22)}${median(times).toFixed(2).padStart(6)} s (${range}), ${results[name].megabytes.toFixed(0)} MB`,
      );
    }
    this.races.set(title, results);
    return results;
  }

  atLeast(what, value, target, unit = 'x') {
    this.rows.push({ what, value, unit, target: `at least ${target}${unit}`, met: value >= target });
  }

  atMost(what, value, target, unit = 'x') {
    this.rows.push({ what, value, unit, target: `at most ${target}${unit}`, met: value <= target });
  }
}

// How time and memory grow with the archive, and how long the event loop is held.
import { closeSync, openSync, writeSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { file, header, member } from '../test/support/tar.js';
import { DRIVERS } from './engines.js';
import { median, run } from './measure.js';
import { overmount } from './tools.js';
import { image } from './workloads.js';

function writeTar(path, parts) {
  const fd = openSync(path, 'w');
  for (const part of parts) writeSync(fd, part);
  closeSync(fd);
  return path;
}

function* smallFiles(count, perDirectory) {
  for (let at = 0; at < count; at++)
    yield member(file(`modules/package-${Math.floor(at / perDirectory)}/file-${at}.js`, 'text'));
}

function* oneFile(mebibytes) {
  yield header({ ...file('large'), size: mebibytes * 2 ** 20 });
  const block = Buffer.alloc(2 ** 20, 'data');
  for (let count = 0; count < mebibytes; count++) yield block;
}

export function growth(bench) {
  const directory = bench.fresh();
  const shapes = {
    '20,000 entries': smallFiles(20_000, 100),
    '200,000 entries': smallFiles(200_000, 100),
    '10,000 in one folder': smallFiles(10_000, Infinity),
    '100,000 in one folder': smallFiles(100_000, Infinity),
    '100 MiB file': oneFile(100),
    '1000 MiB file': oneFile(1000),
  };
  const paths = Object.entries(shapes).map(([name, parts], index) => [
    name,
    writeTar(`${directory}/${index}.tar`, parts),
  ]);
  for (const driver of DRIVERS) {
    const contenders = paths.map(([name, path]) => [
      name,
      (store) => overmount(store, '--driver', driver, 'import', path),
    ]);
    const [few, many, narrow, wide, small, large] = Object.values(
      bench.race(`Import on ${driver}`, Object.fromEntries(contenders), 3),
    );
    for (const [what, less, more] of [
      ['entries', few, many],
      ['files in one folder', narrow, wide],
      ['bytes', small, large],
    ]) {
      bench.atMost(`Ten times the ${what} on ${driver}, time`, more.seconds / less.seconds, 10);
    }
    bench.atMost(`Ten times the bytes on ${driver}, memory`, large.megabytes / small.megabytes, 1.1);
    bench.atMost(
      `Memory for each further entry on ${driver}`,
      ((many.megabytes - few.megabytes) * 1e6) / 180_000,
      250,
      ' bytes',
    );
  }
}

// The first figure in schedstat is the thread's time on a core, in nanoseconds.
const WATCHED_LOAD = `
  import { openSync, readSync } from 'node:fs';
  import { load, Repository } from 'overmount';
  const [store, driver, archive] = process.argv.slice(1);
  const repo = await Repository.open(store, { driver });
  const [fd, text] = [openSync('/proc/thread-self/schedstat'), Buffer.alloc(64)];
  const clocks = () => [performance.now(), parseInt(text.toString('latin1', 0, readSync(fd, text, 0, 64, 0))) / 1e6];
  let [last, longest] = [clocks(), [0, 0]];
  function tick() {
    const now = clocks();
    longest = longest.map((most, at) => Math.max(most, now[at] - last[at]));
    last = now;
  }
  const timer = setInterval(tick, 1);
  await load(repo, archive);
  clearInterval(timer);
  tick();
  console.log(JSON.stringify(longest));`;

export function responsiveness(bench) {
  const cwd = fileURLToPath(new URL('..', import.meta.url));
  const script = [process.execPath, '--input-type=module', '-e', WATCHED_LOAD];
  console.log('\nThe most milliseconds between the ticks of a 1 ms timer during a load');
  for (const driver of DRIVERS) {
    const rounds = Array.from({ length: bench.rounds }, () => {
      run(['sync', '-f', bench.work]);
      return JSON.parse(run([...script, `${bench.fresh()}/store`, driver, image()], { cwd }));
    });
    // A wait also counts the time in which other threads, ours among them, had the cores.
    for (const [at, what] of ['wait', 'work'].entries()) {
      const gaps = rounds.map((longest) => longest[at]);
      const [name, worst] = [`${driver}, ${what}`, Math.max(...gaps)];
      console.log(`  ${name.padEnd(22)}${median(gaps).toFixed(0).padStart(6)} (at worst ${worst.toFixed(0)})`);
      bench.atMost(`The event loop's longest ${what} on ${driver}`, worst, 25, ' ms');
    }
  }
}

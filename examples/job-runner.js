// Runs jobs, a few at a time, each in a fresh container with limits, and keeps the files that it leaves in /out.
//
//   node job-runner.js STORE image.tar RESULTS < jobs.jsonl
//
// Each line is like {"name": "one", "argv": ["sh", "-c", "date > /out/date"], "input": "", "timeout": 60000}.
// A line of JSON comes back for each, and its files are in RESULTS/NAME/out.
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { copyChanges, gc, load, Repository } from 'overmount';

const AT_ONCE = 4;
const LIMITS = { memory: 256 * 2 ** 20, cpus: 1, pids: 256, maxBuffer: 2 ** 20 };

const [store, archive, results] = process.argv.slice(2);
const repo = await Repository.open(store);
// The containers of a runner that was killed.
await gc(repo);
const [image] = await load(repo, archive);

const stop = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());

async function runJob({ name, argv, input, timeout = 60_000 }) {
  if (typeof name !== 'string' || !/^\w[\w.-]*$/.test(name)) throw new Error('a job needs a plain name');
  const box = await repo.containers.create(image, { temporary: true });
  try {
    const result = await box.run(argv, { ...LIMITS, input, timeout, cwd: '/out', signal: stop.signal });
    // A job is not trusted: a symlink of its making could lead whoever reads the results anywhere.
    const filter = ({ type, path }) => ['file', 'directory'].includes(type) && /^out(\/|$)/.test(path);
    await copyChanges(box, join(results, name), { filter, limits: { bytes: 2 ** 30 } });
    return result;
  } finally {
    await box.remove({ force: true });
  }
}

const lines = createInterface({ input: process.stdin, signal: stop.signal })[Symbol.asyncIterator]();

async function work() {
  for await (const line of lines) {
    if (stop.signal.aborted) return;
    if (line.trim() === '') continue;
    let job;
    try {
      job = JSON.parse(line.trim());
      console.log(JSON.stringify({ name: job.name, ...(await runJob(job)) }));
    } catch ({ code, message }) {
      console.log(JSON.stringify({ name: job?.name, error: { code, message } }));
    }
  }
}

await Promise.all(Array.from({ length: AT_ONCE }, work));
await repo.close();

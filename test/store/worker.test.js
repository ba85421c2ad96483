import { once } from 'node:events';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { gc } from 'overmount';
import { expect } from 'vitest';
import { archive, dockerFiles, openRepo } from '../support/images.js';
import { checkedState, expectIdle } from '../support/state.js';
import { needs, openDescriptors, PROJECT, tempFile } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import { file, tar } from '../support/tar.js';
import { startWorker } from '../support/worker.js';

needs('mount');

const layers = ['a', 'b'].map((name) =>
  tar(Array.from({ length: 1500 }, (_, at) => file(`${name}${at % 20}/f${at}`, `${at}`.repeat(600)))),
);
// With `stop`, it blocks at that report, so that it is certain to be in mid-load, with the addon's threads at work.
const SOURCE = `
  const { parentPort, workerData: { entry, path, source, stop } } = require('node:worker_threads');
  const { readFileSync } = require('node:fs');
  const { load, Repository } = require(entry);
  let reports = 0;
  const onProgress = () => {
    if (++reports !== stop) return;
    parentPort.postMessage('busy');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  };
  Repository.open(path).then(async (repo) => {
    const mount = await (await load(repo, source, { onProgress }))[0].mount();
    const text = readFileSync(mount.path + '/b7/f7', 'utf8');
    await repo.close();
    parentPort.postMessage(text);
  });`;

testEach(['overlay', 'erofs', 'vfs'], (driver) => tagIf(driver !== 'erofs', 'slow'))(
  'workers load side by side, after others were terminated in mid-load (%s)',
  async (driver) => {
    const repo = await openRepo({ driver });
    const files = dockerFiles({ layers });
    const second = Object.keys(files).find((name) => files[name] === layers[1]);
    const source = tempFile(await archive({ ...files, [second]: gzipSync(layers[1]) }));
    const work = async (stop) => {
      const workerData = { entry: join(PROJECT, 'dist/index.js'), path: repo.path, source, stop };
      const worker = startWorker(SOURCE, workerData);
      const [message] = await once(worker, 'message');
      await worker.terminate();
      return message;
    };
    expect(await work(1)).toBe('busy');
    const before = openDescriptors();
    for (const stop of [2, 3, 4, 5, 6]) expect(await work(stop)).toBe('busy');
    expect([openDescriptors(), await repo.layers.list()]).toEqual([before, []]);
    expect(await gc(repo)).toMatchObject({ staging: 6, errors: [] });
    expect(await Promise.all([work(), work()])).toEqual(['7'.repeat(600), '7'.repeat(600)]);
    await checkedState(repo.path);
    await expectIdle(repo);
  },
);

import { setImmediate, setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { createDelta, DownloadManager, doNotRetry, gc, isDoNotRetry, TransferManager, UploadManager } from 'overmount';
import { describe, expect, test, vi } from 'vitest';
import { listStore, openRepo } from '../../support/images.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { collect, fails } from '../../support/system.js';
import { file, link, sha256, tar } from '../../support/tar.js';

function gate() {
  const parts = {};
  const promise = new Promise((open, fail) => Object.assign(parts, { open, fail }));
  return Object.assign(promise, parts);
}
const progressAt = (bytes) => ({ phase: 'download', id: 'a', bytes, done: false });

describe('a TransferManager', () => {
  test('runs one key once, and each caller has its own progress', async () => {
    const [manager, end, seen] = [new TransferManager(), gate(), [[], []]];
    const work = vi.fn(async (job) => {
      job.onProgress(progressAt(1));
      job.onProgress(progressAt(2));
      job.onProgress(progressAt(await end));
      return 'result';
    });
    const join = (at) => manager.transfer('a', work, { onProgress: ({ bytes }) => seen[at].push(bytes) });
    const first = join(0);
    await setImmediate();
    const [second, mistake] = [join(1), new Error('mine')];
    const careless = () => {
      throw mistake;
    };
    await expect(manager.transfer('a', work, { onProgress: careless })).rejects.toBe(mistake);
    end.open(3);
    expect([await first, await second, seen, work.mock.calls.length]).toEqual([
      'result',
      'result',
      [
        [1, 2, 3],
        [2, 3],
      ],
      1,
    ]);
  });

  test('cancels only when the last watcher leaves, who waits for the clean-up', async () => {
    const [manager, aborts, state] = [new TransferManager(), [new AbortController(), new AbortController()], {}];
    const work = async ({ signal }) => {
      state.signal = signal;
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      state.clean = await setImmediate(true);
    };
    const [first, second] = aborts.map(({ signal }) => manager.transfer('a', work, { signal }));
    await setImmediate();
    aborts[0].abort();
    await fails(first, 'ABORTED');
    expect(state.signal.aborted).toBe(false);
    aborts[1].abort();
    await fails(second, 'ABORTED');
    expect([state.clean, await manager.transfer('a', async () => 'anew')]).toEqual([true, 'anew']);
  });

  test('keeps to a limit that changes, and an idle transfer takes no slot', async () => {
    const [manager, jobs, end] = [new TransferManager({ concurrency: 1 }), [], gate()];
    const all = [...'abcde'].map((key) => manager.transfer(key, (job) => jobs.push(job) && end));
    const runningAfter = async (step) => setImmediate(step()).then(() => jobs.length);
    expect(await runningAfter(() => {})).toBe(1);
    expect(await runningAfter(() => Object.assign(manager, { concurrency: 2 }))).toBe(2);
    expect(await runningAfter(() => jobs[0].idle())).toBe(3);
    expect(await runningAfter(() => Object.assign(manager, { concurrency: 1 }) && jobs[1].idle())).toBe(3);
    expect(await runningAfter(() => jobs[2].idle())).toBe(4);
    end.open();
    await Promise.all(all);
    expect(() => Object.assign(manager, { concurrency: 0 })).toThrow('concurrency');
  });
});

describe('an UploadManager', () => {
  test('runs five at once, and shares a key', async () => {
    const [manager, end, close] = [new UploadManager(), gate(), vi.fn()];
    const upload = vi.fn(() => end);
    const descriptors = [...'abcdefa'].map((key) => ({ key, close, upload: (job) => upload(job).then(() => key) }));
    const result = manager.upload(descriptors);
    await setImmediate();
    expect(upload).toHaveBeenCalledTimes(5);
    end.open();
    expect([(await result).join(''), upload.mock.calls.length, close.mock.calls.length]).toEqual(['abcdefa', 6, 7]);
  });

  test('tries five times, ever more slowly, unless told not to', async () => {
    const [manager, error, times] = [new UploadManager({ retryDelay: 20 }), new Error('down'), []];
    await expect(
      manager.upload([{ key: 'a', upload: () => times.push(performance.now()) && Promise.reject(error) }]),
    ).rejects.toBe(error);
    expect(times.slice(1).map((time, at) => time - times[at] >= 20 * 2 ** at - 2)).toEqual(Array(4).fill(true));
    const upload = vi.fn().mockRejectedValue(new Error('outer', { cause: doNotRetry(new Error('inner')) }));
    await expect(manager.upload([{ key: 'a', upload }])).rejects.toThrow('outer');
    expect([upload.mock.calls.length, isDoNotRetry(new Error('other'))]).toEqual([1, false]);
  });
});

describe('a DownloadManager', () => {
  const layers = [...'abcde'].map((name) => tar(file(name, name.repeat(5000))));
  const describeLayer = (layer, rest) => ({
    key: sha256(layer),
    diffId: sha256(layer),
    download: vi.fn(async () => gzipSync(layer)),
    ...rest,
  });
  async function setUp(options) {
    const repo = await openRepo({ driver: 'virtual' });
    return { repo, manager: new DownloadManager(repo, { retryDelay: 1, ...options }) };
  }

  test('registers layers in order, skips those that are present, and holds them until released', async () => {
    const [{ repo, manager }, slow, order] = [await setUp(), gate(), []];
    const parent = await repo.createLayerFromAsset(layers[0]);
    await repo.createLayerFromAsset(layers[1], { parent });
    const descriptors = layers
      .slice(1)
      .map((layer) => describeLayer(layer, { registered: ({ digest }) => order.push(digest) }));
    descriptors[1].download = () => slow;
    descriptors[3].diffId = undefined;
    const pending = manager.download(descriptors, { parent });
    await expect.poll(() => descriptors[3].download.mock.calls.length).toBe(1);
    expect(await repo.layers.list()).toHaveLength(2);
    slow.open(layers[2]);
    const held = await pending;
    expect([order, descriptors[0].download.mock.calls]).toEqual([layers.slice(1).map(sha256), []]);
    expect((await held.layers.at(-1).chain()).map(({ digest }) => digest)).toEqual(layers.map(sha256));
    expect((await gc(repo)).layers).toEqual([]);
    await held.release();
    expect((await gc(repo)).layers).toHaveLength(5);
    await expectIdle(repo);
  });

  test('runs three at once, and a layer that waits for its parent gives up its slot', async () => {
    const [{ manager }, gates] = [await setUp(), layers.map(gate)];
    const descriptors = layers.map((layer, at) => describeLayer(layer, { download: vi.fn(() => gates[at]) }));
    const started = () => descriptors.filter(({ download }) => download.mock.calls.length > 0).length;
    const pending = manager.download(descriptors);
    await expect.poll(started).toBe(3);
    gates[2].open(layers[2]);
    await expect.poll(started).toBe(4);
    for (const [at, layer] of layers.entries()) gates[at].open(layer);
    expect((await pending).layers).toHaveLength(5);
  });

  test('a layer that needs its parent halfway takes a slot again for the rest', async () => {
    const { manager } = await setUp({ concurrency: 1 });
    const state = { going: 0, most: 0 };
    const linking = [1, 2, 3].map((at) => tar(link(`link-${at}`, 'a'), file(`own-${at}`)));
    async function* download(layer) {
      yield layer.subarray(0, 512);
      state.most = Math.max(state.most, ++state.going);
      await setTimeout(30);
      state.going--;
      yield layer.subarray(512);
    }
    const upper = linking.map((layer) => describeLayer(layer, { download: () => download(layer) }));
    const queued = manager.download([describeLayer(layers[0]), ...upper]);
    const beside = manager.download([
      describeLayer(layers[0]),
      ...upper.toReversed().map((each) => ({ ...each, key: `${each.key}'` })),
    ]);
    await Promise.all([queued, beside]);
    expect(state.most).toBe(1);
  });

  test("a caller that has joined another's transfer falls back on its own descriptor", async () => {
    const [{ manager }, theirs, asked, seen] = [await setUp(), gate(), gate(), gate()];
    const download = () => {
      asked.open();
      return theirs;
    };
    const first = manager.download([describeLayer(layers[0], { download }), describeLayer(layers[1])]);
    await asked;
    const second = manager.download(
      layers.slice(0, 2).map((layer) => describeLayer(layer)),
      { onProgress: seen.open },
    );
    await seen;
    theirs.fail(doNotRetry(new Error('not for you')));
    await expect(first).rejects.toThrow('not for you');
    expect((await second).layers.map(({ digest }) => digest)).toEqual(layers.slice(0, 2).map(sha256));
  });

  test('unpacks while it downloads, so a bad layer fails before its end has come', async () => {
    const { manager } = await setUp();
    async function* download() {
      yield Buffer.alloc(4096, 'no tar');
      await gate();
    }
    await fails(manager.download([{ key: 'k', id: 'name', download }]), 'INVALID_ARCHIVE', /^layer name: /);
  });

  test('starts a broken stream again, but not a layer that is wrong, and then leaves nothing', async () => {
    const { repo, manager } = await setUp();
    async function* broken() {
      yield layers[0].subarray(0, 1000);
      throw new Error('reset');
    }
    const [flaky, close, before] = [describeLayer(layers[0]), vi.fn(), listStore(repo)];
    flaky.download.mockImplementationOnce(broken).mockRejectedValueOnce(new Error('down'));
    const wrong = describeLayer(layers[1], { diffId: sha256('other'), close });
    await (await manager.download([flaky], { limits: { bytes: 6000 } })).release({ discard: true });
    await fails(manager.download([describeLayer(layers[0]), wrong]), 'DIGEST_MISMATCH');
    expect([flaky.download, wrong.download, close].map(({ mock }) => mock.calls.length)).toEqual([3, 1, 1]);
    const hopeless = describeLayer(layers[0], { download: vi.fn(broken) });
    await fails(manager.download([hopeless]), 'SOURCE_FAILED', 'reset');
    expect([hopeless.download.mock.calls.length, listStore(repo)]).toEqual([5, before]);
    await expect(manager.download([{ key: 'k' }])).rejects.toThrow('descriptors[0].download');
  });

  test('applies a download as a patch, and closing the repository releases it', async () => {
    const { repo, manager } = await setUp();
    const patch = await collect(createDelta(layers[0], layers[1]));
    const {
      layers: [layer],
    } = await manager.download([describeLayer(layers[1], { deltaBase: layers[0], download: () => patch })]);
    expect(layer.digest).toBe(sha256(layers[1]));
    await checkedState(repo.path);
    await repo.close();
    expect((await gc(await repo.constructor.open(repo.path))).layers).toEqual([layer.id]);
  });
});

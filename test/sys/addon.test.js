import { once } from 'node:events';
import { constants, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addon } from '../../dist/sys/addon.js';
import { Lock } from '../../dist/sys/files/lock.js';
import { openDescriptors, PROJECT, tempDir, tempFile } from '../support/system.js';
import { file, tar } from '../support/tar.js';
import { startWorker } from '../support/worker.js';

const openRoot = (path) => addon.open(Buffer.from(path), addon.O_PATH | constants.O_DIRECTORY, false);

test('the addon under test is the one that was asked for', () => {
  const maps = readFileSync('/proc/self/maps', 'utf8');
  const prebuild = process.env.OVERMOUNT_PREBUILD;
  expect(maps).toContain(join(prebuild ?? PROJECT, 'build/Release/overmount.node'));
  expect(['libasan', 'libubsan'].map((name) => maps.includes(name))).toEqual(Array(2).fill(prebuild !== undefined));
});

test('every export throws on wrong arguments', () => {
  const wrong = [
    undefined,
    null,
    'text',
    -1,
    0.5,
    Number.NaN,
    2 ** 60,
    1n,
    {},
    [{}],
    new Float64Array(1),
    Symbol.iterator,
  ];
  const functions = Object.entries(addon).filter(
    ([name, value]) => typeof value === 'function' && !['hasOpenat2', 'createPipe', 'createTerminal'].includes(name),
  );
  expect(functions.length).toBeGreaterThan(20);
  for (const [name, call] of functions) {
    expect(() => call(), name).toThrow(TypeError);
    for (const value of wrong) expect(() => call(...Array(6).fill(value)), name).toThrow(TypeError);
  }
});

test('a handle is good only for its own kind of call, and only until it is released', () => {
  const root = openRoot(tempDir());
  expect(() => addon.cancel(root)).toThrow('another kind of handle');
  addon.release(root);
  addon.release(root);
  expect(() => addon.descriptor(root)).toThrow(expect.objectContaining({ detail: 'the handle is closed' }));
});

test('a malformed batch is refused or fails, and reaches nothing outside its root', async () => {
  const outer = tempDir();
  mkdirSync(join(outer, 'root'));
  const root = openRoot(join(outer, 'root'));
  const text = (value) => [value.length, 0, 0, 0, ...Buffer.from(value), 0];
  // Declares the root, then makes the directory "ab" in it.
  const valid = [0, 0, 0, 0, 0, ...text('..'), 1, 1, 0, 0, 0, 0, 0, ...text('ab'), ...Array(29).fill(0)];
  const submit = async (bytes) => addon.submit(addon.createExecutor(2), [root], Buffer.from(bytes));
  await submit(valid);
  expect(readdirSync(join(outer, 'root'))).toEqual(['ab']);
  const edit = fc.tuple(fc.nat(valid.length + 20), fc.oneof(fc.nat(15), fc.constantFrom(0x2e, 0x2f, 0xff)));
  await fc.assert(
    fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 4 }), async (edits) => {
      const bytes = [...valid];
      for (const [at, value] of edits) bytes[at] = value;
      await submit(bytes).catch((error) => expect(error).toBeInstanceOf(Error));
    }),
    { seed: 2, numRuns: 1500 },
  );
  expect(readdirSync(outer)).toEqual(['root']);
});

test('locks exclude each other, even within one process', async () => {
  const path = tempFile('');
  const readers = [Lock.try(path, { shared: true }), Lock.try(path, { shared: true })];
  expect(readers).toEqual([expect.any(Lock), expect.any(Lock)]);
  expect(Lock.try(path)).toBeUndefined();
  const waiting = Lock.acquire(path);
  for (const reader of readers) reader[Symbol.dispose]();
  const writer = await waiting;
  await expect(Lock.acquire(path, { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({ code: 'ABORTED' });
  writer[Symbol.dispose]();
});

test('a worker that is terminated in mid-extraction leaves the process sound, and no descriptor open', async () => {
  const bytes = tar(Array.from({ length: 6000 }, (_, at) => file(`d${at % 20}/f${at}`, 'x'.repeat(600))));
  const source = `
    const { parentPort, workerData: { bytes, target, entry } } = require('node:worker_threads');
    const onProgress = (progress) => progress.bytes > 2e6 && parentPort.postMessage('busy');
    import(entry).then(({ extract }) => extract(bytes, target, { onProgress }));`;
  const interruptOne = async () => {
    const workerData = { bytes, target: tempDir(), entry: join(PROJECT, 'dist/archive/index.js') };
    const worker = startWorker(source, workerData);
    await once(worker, 'message');
    await worker.terminate();
  };
  await interruptOne();
  const before = openDescriptors();
  for (let round = 0; round < 5; round++) await interruptOne();
  expect(openDescriptors()).toBe(before);
});

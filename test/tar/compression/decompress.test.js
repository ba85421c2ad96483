// The addon's pipeline and the plain chunks are interchangeable.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { DEFAULT_LIMITS } from 'overmount/archive';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { drain, readRange } from '../../../dist/common/source.js';
import { storeTar, tarOf } from '../../../dist/drivers/tar-file.js';
import { Pipeline } from '../../../dist/sys/io/pipeline.js';
import { decompress } from '../../../dist/tar/compression/decompress.js';
import {
  collect,
  fails,
  inSmallChunks,
  openDescriptors,
  PROJECT,
  runScript,
  tempDir,
  tempFile,
} from '../../support/system.js';
import { startWorker } from '../../support/worker.js';

const noise = createHash('shake256', { outputLength: 1_300_001 }).update('seed').digest();
/** Longer than any ring. */
const data = Buffer.concat([noise, Buffer.alloc(5 * 2 ** 20), noise, Buffer.from('odd'), noise]);
const gzipped = gzipSync(data, { level: 1 });
const hashes = { input: ['sha256', 'sha512'], output: ['sha256', 'sha512'] };
const subject = { phase: 'unpack', id: 'x' };
const decode = (chunks, options) => decompress(chunks, { limits: DEFAULT_LIMITS, subject, hashes, ...options });
const tallyOf = (bytes) => ({
  size: bytes.length,
  digests: Object.fromEntries(
    hashes.input.map((name) => [name, `${name}:${createHash(name).update(bytes).digest('hex')}`]),
  ),
});

async function inFile(bytes) {
  const file = await open(tempFile(Buffer.concat([Buffer.from('before'), bytes, Buffer.from('after')])));
  onTestFinished(() => file.close());
  return readRange(file, 6, bytes.length);
}
const SOURCES = { 'a file': inFile, 'a stream': (bytes) => inSmallChunks(bytes, 70_001) };

describe.each([
  ['the pipeline', {}],
  ['plain chunks', { OVERMOUNT_PIPELINE: 'off' }],
])('with %s', (_, env) => {
  beforeEach(() => {
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    onTestFinished(() => vi.unstubAllEnvs());
  });

  describe.each(Object.entries(SOURCES))('from %s', (_, sourceOf) => {
    test.each([
      ['none', data, data],
      ['gzip', gzipped, data],
      ['none', Buffer.alloc(0), Buffer.alloc(0)],
      ['gzip', gzipSync(data.subarray(0, 2 ** 21)), data.subarray(0, 2 ** 21)],
    ])('both forms are hashed, and the tar is given and stored (%s, %#)', async (compression, input, output) => {
      const [directory, events] = [tempDir(), []];
      const decoded = await decode(await sourceOf(input), { onProgress: (event) => events.push(event) });
      expect([decoded.compression, decoded.chunks instanceof Pipeline]).toEqual([compression, !env.OVERMOUNT_PIPELINE]);
      const chunks = storeTar(directory, decoded.chunks, { durable: true });
      expect((await collect(chunks)).equals(output)).toBe(true);
      expect(readFileSync(tarOf(directory)).equals(output)).toBe(true);
      expect(decoded.tallies()).toEqual({ input: tallyOf(input), output: tallyOf(output) });
      const counts = events.map(({ bytes }) => bytes);
      expect([counts[0], counts]).toEqual([0, counts.toSorted((a, b) => a - b)]);
      expect(events.filter(({ done }) => done)).toEqual([{ ...subject, bytes: input.length, done: true }]);
    });

    test.each([
      ['is cut short', gzipped.subarray(0, -3)],
      ['is corrupt (incorrect length check)', Buffer.concat([gzipped.subarray(0, -1), Buffer.of(9)])],
      ['is followed by data that is not gzip', Buffer.concat([gzipped, Buffer.from('more')])],
    ])('a stream that %s is refused', async (problem, input) => {
      await fails(drain((await decode(await sourceOf(input))).chunks), 'INVALID_ARCHIVE', `the gzip stream ${problem}`);
    });

    test('a chunk does not change while it is lent', async () => {
      let at = 0;
      for await (const chunk of (await decode(await sourceOf(gzipped))).chunks) {
        if (at < 2 ** 20) await setTimeout(30);
        expect(chunk.equals(data.subarray(at, at + chunk.length))).toBe(true);
        at += chunk.length;
      }
      expect(at).toBe(data.length);
    });
  });

  test.each([data, gzipped])('what came before a source failed is given, and then its error (%#)', async (input) => {
    const failure = new Error('lost');
    async function* source() {
      yield input.subarray(0, 900_000);
      throw failure;
    }
    let size = 0;
    const read = async () => {
      for await (const chunk of (await decode(source())).chunks) size += chunk.length;
    };
    await expect(read()).rejects.toBe(failure);
    expect(size).toBeGreaterThan(800_000);
  });

  test('a consumer that stops closes the source', async () => {
    let closed = false;
    async function* endless() {
      try {
        for (;;) yield noise;
      } finally {
        closed = true;
      }
    }
    for await (const _ of (await decode(endless())).chunks) break;
    await vi.waitFor(() => expect(closed).toBe(true), 60_000);
  });
});

async function* stalling(bytes) {
  yield bytes;
  await new Promise(() => {});
}

test('a pipeline whose source has stalled holds no thread, and can be aborted', async () => {
  const threads = () => readdirSync('/proc/self/task').length;
  await drain((await decode(await inFile(noise))).chunks);
  const [before, abort] = [threads(), new AbortController()];
  const { chunks } = await decode(stalling(gzipped.subarray(0, 900_000)), { signal: abort.signal });
  let size = 0;
  const reading = (async () => {
    for await (const chunk of chunks) size += chunk.length;
  })();
  await vi.waitFor(() => expect(size > 800_000 && threads() <= before).toBe(true), 60_000);
  abort.abort();
  await fails(reading, 'ABORTED');
});

test('a pipeline whose source never answers does not keep the process alive', () => {
  const script = `
    import { gzipSync } from 'node:zlib';
    import { decompress } from 'overmount/archive';
    decompress((${stalling})(gzipSync(Buffer.alloc(2 ** 20)))).resume();
    process.on('exit', () => console.log('ended'));`;
  expect(runScript(script)).toContain('ended');
});

test('a worker that is terminated while its pipeline is full leaves no descriptor open', async () => {
  const source = `
    const { parentPort, workerData: { path, entry } } = require('node:worker_threads');
    import(entry).then(({ decompress }) => decompress(path).once('readable', () => parentPort.postMessage('busy')));
    setInterval(() => {}, 1000);`;
  const workerData = {
    path: tempFile(Buffer.concat([gzipped, gzipped])),
    entry: join(PROJECT, 'dist/archive/index.js'),
  };
  const interruptOne = async () => {
    const worker = startWorker(source, workerData);
    await once(worker, 'message');
    await worker.terminate();
  };
  await interruptOne();
  const before = openDescriptors();
  for (let round = 0; round < 3; round++) await interruptOne();
  expect(openDescriptors()).toBe(before);
});

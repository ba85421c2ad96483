import { createHash } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { pull, Repository } from 'overmount';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { USUAL_TUNING } from '../../../../dist/transports/registry/protocol/ranged-download.js';
import { answer, cutShort, fakeRegistry, LOCAL, refuse } from '../../../support/fake-registry.js';
import { fails, tempDir } from '../../../support/system.js';
import { file, sha256, tar } from '../../../support/tar.js';

const PART = 2 ** 14;
const layer = tar(
  file(
    'noise',
    createHash('shake256', { outputLength: 40 * PART })
      .update('seed')
      .digest(),
  ),
);

beforeEach(() => {
  const usual = { ...USUAL_TUNING };
  Object.assign(USUAL_TUNING, { partBytes: PART, parts: 4, watchMs: 5 });
  onTestFinished(() => void Object.assign(USUAL_TUNING, usual));
});

const give = (response, start, last, bytes = layer.subarray(start, last + 1)) =>
  answer(response, 206, bytes, { 'content-range': `bytes ${start}-${last}/${layer.length}` });

/** A registry whose plain downloads trickle. `onRange` answers the requests for a part. */
async function setUp(onRange, headers = { 'accept-ranges': 'bytes' }) {
  const registry = await fakeRegistry();
  const parts = [];
  registry.image('latest', [layer], { blobs: [layer] });
  registry.on(`GET .*blobs/${sha256(layer)}`, async (request, response, next) => {
    const [, start, last] = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? '') ?? [];
    if (last) return onRange(response, Number(start), Number(last), parts.push([Number(start), Number(last)]));
    if (start) return next();
    response.writeHead(200, { 'content-length': layer.length, ...headers });
    for (let at = 0; at < layer.length && !response.destroyed; at += 10_000) {
      response.write(layer.subarray(at, at + 10_000));
      await setTimeout(10);
    }
    return response.end();
  });
  const repo = await Repository.open(tempDir(), { driver: 'virtual' });
  onTestFinished(() => repo.close());
  const pulling = async (options) => (await pull(repo, registry.app, { ...LOCAL, ...options })).id;
  const whole = () => registry.requests(`GET .*${sha256(layer)}`).filter(({ headers }) => !headers.range).length;
  return { parts, pulling, whole, digests: async () => (await repo.layers.list()).map(({ digest }) => digest) };
}

test('a slow blob comes in adjoining parts, several at once and no more than allowed', async () => {
  const state = { open: 0, most: 0 };
  const { parts, pulling, whole, digests } = await setUp(async (response, start, last, count) => {
    state.most = Math.max(state.most, ++state.open);
    if (count < 4) await vi.waitFor(() => expect(state.most).toBe(4), 60_000);
    state.open--;
    give(response, start, last);
  });
  await pulling();
  const sorted = parts.toSorted(([a], [b]) => a - b);
  expect(sorted.slice(1).map(([start]) => start)).toEqual(sorted.slice(0, -1).map(([, last]) => last + 1));
  expect([state.most, whole(), await digests()]).toEqual([4, 1, [sha256(layer)]]);
});

test('a registry that offers no ranges is asked for none', async () => {
  const { parts, pulling, digests } = await setUp(give, {});
  await pulling();
  expect([parts, await digests()]).toEqual([[], [sha256(layer)]]);
});

const TROUBLES = {
  'the whole blob': (response) => answer(response, 200, layer),
  'another range': (response, start, last) => give(response, start - 1, last - 1),
  'too many bytes': (response, start, last) => give(response, start, last, layer.subarray(start, last + 2)),
  'a refusal': (response) => refuse(response, 429, 'TOOMANYREQUESTS'),
  'half a part': (response, start, last) =>
    cutShort(response, layer.subarray(start, last + 1), 100, {
      status: 206,
      headers: { 'content-range': `bytes ${start}-${last}/${layer.length}` },
    }),
};

test.each(Object.keys(TROUBLES).flatMap((name) => [1, 6].map((from) => [name, from])))(
  'after %s from part %i on, one connection brings the rest, and nothing starts over',
  async (name, from) => {
    const { parts, pulling, whole, digests } = await setUp((response, start, last, count) =>
      (count >= from ? TROUBLES[name] : give)(response, start, last),
    );
    await pulling();
    expect([parts.length >= from, whole(), await digests()]).toEqual([true, 1, [sha256(layer)]]);
  },
);

test('parts with wrong bytes never become a layer', async () => {
  const { pulling, digests } = await setUp((response, start, last) =>
    give(response, start, last, Buffer.alloc(last + 1 - start)),
  );
  await fails(pulling(), 'DIGEST_MISMATCH');
  expect(await digests()).toEqual([]);
});

test('an abort closes the connection of every part', async () => {
  const [abort, waiting] = [new AbortController(), []];
  const { pulling } = await setUp((response) => waiting.push(response) === 4 && abort.abort());
  await fails(pulling({ signal: abort.signal }), 'ABORTED');
  await vi.waitFor(() => expect(waiting.map(({ destroyed }) => destroyed)).toEqual(Array(4).fill(true)), 60_000);
});

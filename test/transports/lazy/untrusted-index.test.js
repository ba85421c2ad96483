// What a stranger's index or registry cannot do through a lazy pull: to other images, to other calls, or to memory.
import { readdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { check, DownloadManager, finishPull, pull, pullStatus } from 'overmount';
import { describe, expect, test } from 'vitest';
import { launch } from '../../support/cli.js';
import { collectWarnings, LOCAL, refuse } from '../../support/fake-registry.js';
import { configOf, loadLayers, openRepo, openRepoAt } from '../../support/images.js';
import { cat, eventually, heldImage, holdBack, lazyRepo, serversOf, withBallast } from '../../support/lazy.js';
import { indexStart, noise, rangeRegistry } from '../../support/ranges.js';
import { fails, needs, run } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

needs('mount');

const HONEST = withBallast(file('sh', 'honest'));
const shellOf = async (object) => `${await cat(join((await object.mount()).path, 'sh'))}`;

describe('an image that claims the diff ID of a layer that others lead to', () => {
  /** Its blob and index are those of another tar, whose end never comes in ranges. */
  async function impostor() {
    const registry = (await rangeRegistry()).serveRanges();
    const [layer] = (await registry.pushLayers('other', [withBallast(file('sh', 'a liar'))])).manifest.layers;
    registry.image('lie', [HONEST], {
      blobs: [registry.blobs.get(layer.digest)],
      config: configOf([HONEST], { author: 'a stranger' }),
      edit: (manifest) => Object.assign(manifest.layers[0], { annotations: layer.annotations }),
    });
    const [release, { options, warnings }] = [holdBack(registry, layer), collectWarnings()];
    return { release, warnings, pull: (repo) => pull(repo, `${registry.app}:lie`, { ...options, lazy: true }) };
  }

  test('is pulled whole, and so refused, if an additional store has that layer', async () => {
    const [liar, owner] = [await impostor(), await openRepo({ driver: 'erofs' })];
    await loadLayers(owner, [HONEST], ['trusted']);
    const repo = await lazyRepo({ additionalStores: [owner.path] });
    const outcome = await liar.pull(repo).catch((error) => error);
    expect(await shellOf(await repo.containers.create('trusted'))).toBe('honest');
    expect([outcome.code, liar.warnings]).toEqual(['DIGEST_MISMATCH', [expect.stringContaining('additional store')]]);
  });

  test('is pulled whole, and so refused, if a container lies on that layer', { tags: ['slow'] }, async () => {
    const [liar, owner] = [await impostor(), await openRepo({ driver: 'erofs' })];
    await loadLayers(owner, [HONEST], ['trusted']);
    const repo = await lazyRepo({ additionalStores: [owner.path] });
    const box = await repo.containers.create('trusted');
    const outcome = await liar.pull(await openRepoAt(repo.path, { additionalStores: [] })).catch((error) => error);
    expect([await shellOf(box), outcome.code]).toEqual(['honest', 'DIGEST_MISMATCH']);
  });

  test('never stands in for the layer that an additional store gains later', { tags: ['slow'] }, async () => {
    const [liar, owner] = [await impostor(), await openRepo({ driver: 'erofs' })];
    const repo = await lazyRepo({ additionalStores: [owner.path] });
    await liar.pull(repo);
    await loadLayers(owner, [HONEST], ['trusted']);
    const trusted = await repo.images.get('trusted');
    const attempts = [trusted.mount(), repo.containers.create(trusted)].map((each) =>
      each.then(
        () => 'made of the unverified layer',
        ({ code }) => code,
      ),
    );
    await setTimeout(300);
    liar.release();
    expect(await Promise.all(attempts)).toEqual(['DAMAGED', 'DAMAGED']);
  });
});

test('the layers above those of an additional store stay lazy', { tags: ['slow'] }, async () => {
  const lower = tar(file('sh', 'honest'), file('bulk', noise('bulk', 100_000)));
  const [registry, owner] = [(await rangeRegistry()).serveRanges(), await openRepo({ driver: 'erofs' })];
  const { name, manifest } = await registry.pushLayers('1', [lower, withBallast()]);
  const [release, repo] = [holdBack(registry, manifest.layers[1]), await lazyRepo({ additionalStores: [owner.path] })];
  await loadLayers(owner, [lower]);
  const image = await pull(repo, name, { ...LOCAL, lazy: true });
  expect([await shellOf(image), (await pullStatus(image)).state]).toEqual(['honest', 'downloading']);
  release();
  await finishPull(image);
});

describe('a download that is stuck', { tags: ['slow'] }, () => {
  test('holds up no pull of other layers, and a pull that waits for it says so and can be aborted', async () => {
    const [held, repo] = [await heldImage([HONEST]), await lazyRepo()];
    await held.pull(repo);
    const [sibling, other] = [
      await held.registry.pushLayers('2', [HONEST, tar(file('top'))]),
      await held.registry.pushLayers('3', [tar(file('other'))]),
    ];
    const [abort, options] = [
      new AbortController(),
      { ...LOCAL, downloads: new DownloadManager(repo, { concurrency: 1 }) },
    ];
    const [warnings, { signal }] = [[], abort];
    const onWarning = (message) => warnings.push(message);
    const waiting = fails(pull(repo, sibling.name, { ...options, signal, onWarning }), 'ABORTED');
    await eventually(() => expect(warnings).toEqual([expect.stringContaining(`the lazy pull of "${held.name}"`)]));
    await setTimeout(300);
    expect((await pull(repo, other.name, options)).id).toBe(other.id);
    abort.abort();
    await waiting;
    // Neither had to wait until the download gave up.
    expect((await pullStatus(await repo.images.get(held.id))).state).toBe('downloading');
  });

  test('since the registry asks for a pause of a day, is reported, with the image to remove', async () => {
    const [held, repo] = [await heldImage([HONEST]), await lazyRepo()];
    held.registry.meddle = ({ from }, response) =>
      from < indexStart(held.manifest.layers[0]) &&
      refuse(response, 429, 'TOOMANYREQUESTS', 'slow down', { 'retry-after': '86400' });
    const image = await held.pull(repo);
    await fails(finishPull(image), 'REGISTRY_REFUSED', 'try again in 86400 s');
    await fails(loadLayers(repo, [HONEST]), 'REGISTRY_REFUSED', `waiting for the lazy pull of "${held.name}"`);
    await image.remove();
    expect(await shellOf(await loadLayers(repo, [HONEST]))).toBe('honest');
  });
});

describe('a scanner of block devices', { tags: ['slow'] }, () => {
  needs('xfs_io');

  test('that leaves a read-ahead behind does not block the server as it closes the device', async () => {
    const [held, repo] = [await heldImage([HONEST]), await lazyRepo()];
    const image = await held.pull(repo, { attempts: 1000 });
    const [servers, [key], mount] = [serversOf(repo.path), readdirSync(join(repo.path, 'lazy')), await image.mount()];
    const [device] = run('sh', ['-c', 'grep -ls "$0" /sys/block/*/loop/backing_file; :', key]).match(/loop\d+/);
    await launch(['xfs_io', '-r', '-c', `fadvise -w ${HONEST.length - 2 ** 16} 4096`, `/dev/${device}`]).ended;
    await mount.close();
    // By now it would have let go, and the last close waits for the read that only the server can answer.
    await setTimeout(3500);
    await pullStatus(image);
    expect(serversOf(repo.path)).toEqual(servers);
    held.release();
    await finishPull(image);
  });
});

test('a layer that is gone for a moment, as in a removal that is undone, is taken up again', {
  tags: ['slow'],
}, async () => {
  // The upper layer expands more, so it is the first to be verified.
  const upper = tar(file('zeros', Buffer.alloc(2 ** 22)), file('end', noise('end', 2 ** 20)));
  const [registry, repo] = [(await rangeRegistry()).serveRanges(), await lazyRepo()];
  const { name, manifest } = await registry.pushLayers('1', [HONEST, upper]);
  const releaseLower = holdBack(registry, manifest.layers[0]);
  const holdLower = registry.hold;
  const releaseUpper = holdBack(registry, manifest.layers[1]);
  registry.meddle = (...request) => holdLower(...request) || registry.hold(...request);
  const image = await pull(repo, name, { ...LOCAL, lazy: true });
  const [directory, aside] = [join(repo.path, 'layers', image.layerId), join(repo.path, 'aside')];
  await eventually(() => expect(readFileSync(join(directory, 'spans.stored'))[0]).toBe(1));
  renameSync(directory, aside);
  await setTimeout(700);
  renameSync(aside, directory);
  releaseLower();
  releaseUpper();
  await finishPull(image);
  expect(sha256(readFileSync(join(directory, 'layer.tar')))).toBe(sha256(upper));
  expect((await check(repo)).problems).toEqual([]);
});

describe('an index that asks for too much is passed over, with the reason', { tags: ['slow'] }, () => {
  needs('zstd');

  const CHUNKED = 'io.github.containers.zstd-chunked';
  const limits = { metadataBytes: 2 ** 24 };
  const zstd = (input) => run('zstd', ['-c'], { input: Buffer.from(input), encoding: 'buffer' });
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const skippable = (bytes) => Buffer.concat([words(0x184d2a50, bytes.length), bytes]);
  const layerOf = (seed) => tar(file(seed, noise(seed, 2 ** 17)));
  const repeated = (row, count) => Buffer.alloc(row.length * count, row);
  const spanRow = (packed, length) => Buffer.concat([words(packed, length), Buffer.alloc(32)]);

  /** Each gives a sound blob of the layer, with this index after it. */
  const indexed = (rowsFor) => (layer) => {
    const frames = zstd(layer);
    const { raw = Buffer.alloc(1024), bodies = Buffer.alloc(0), spans } = rowsFor(frames.length);
    const index = Buffer.concat([
      raw,
      bodies,
      spans,
      words(bodies.length / 16, spans.length / 40),
      Buffer.from('OMINDEX1'),
    ]);
    const tail = skippable(zstd(index));
    const annotations = {
      'overmount.index.digest': sha256(tail),
      'overmount.index.position': `${frames.length}:${tail.length}:${index.length}`,
    };
    return { blob: Buffer.concat([frames, tail]), annotations };
  };
  const chunked =
    ({ entries = '', lines = '{"type":2,"payload":""}\n' }) =>
    (layer) => {
      const [frames, split] = [zstd(layer), zstd(lines)];
      const text = `{"version":1,"entries":[${entries}],"tarSplitDigest":"${sha256(split)}"}`;
      const toc = zstd(text);
      const annotations = {
        [`${CHUNKED}.manifest-checksum`]: sha256(toc),
        [`${CHUNKED}.manifest-position`]: `${frames.length + 8}:${toc.length}:${text.length}:1`,
        [`${CHUNKED}.tarsplit-position`]: `${frames.length + 16 + toc.length}:${split.length}:${lines.length}`,
      };
      return { blob: Buffer.concat([frames, skippable(toc), skippable(split)]), annotations };
    };

  async function warningsOf(layers, forge, manner) {
    const [registry, repo, heard] = [(await rangeRegistry()).serveRanges(), await lazyRepo(), collectWarnings()];
    const forged = layers.map(forge);
    registry.image('1', layers, {
      blobs: forged.map(({ blob }) => blob),
      layerType: 'layer.v1.tar+zstd',
      edit({ layers: described }) {
        for (const [at, { annotations }] of forged.entries()) Object.assign(described[at], { annotations });
      },
    });
    if (manner === 'partial') await loadLayers(repo, [tar(file('donor', 'x'))]);
    await pull(repo, `${registry.app}:1`, { ...heard.options, [manner]: true, limits });
    return heard.warnings;
  }

  test.each([
    [
      'spans of a few bytes, of which one read would need thousands',
      'a span of under 65536 bytes',
      indexed((size) => ({ spans: Buffer.concat([repeated(spanRow(1, 1), 1023), spanRow(size - 1023, 1)]) })),
    ],
    [
      'more spans than fit in memory',
      'limits.metadataBytes',
      indexed((size) => ({
        bodies: words(512, 0, 0xffff0000 - 1024, 0),
        spans: Buffer.concat([repeated(spanRow(1, 2 ** 16), 0xfffe), spanRow(size - 0xfffe, 2 ** 16)]),
      })),
    ],
    [
      'more files than headers',
      'more files than headers',
      indexed((size) => ({ bodies: repeated(words(1, 0, 1, 0), 1000), spans: spanRow(size, 2024) })),
    ],
    [
      'a table of contents of empty entries',
      'limits.metadataBytes',
      chunked({ entries: `${'{},'.repeat(2 ** 20)}{}` }),
    ],
    [
      'a tar-split of files without headers',
      'more lines than its headers need',
      chunked({ lines: '{"type":1,"size":1}\n'.repeat(2 ** 16) }),
    ],
    [
      'a tar-split with a line of empty lists',
      'an overlong line',
      chunked({ lines: `{"type":2,"payload":"","more":[${'[],'.repeat(2 ** 20)}[]]}\n` }),
    ],
  ])('%s', async (_, reason, forge) => {
    expect(await warningsOf([layerOf('a')], forge, 'lazy')).toEqual([expect.stringContaining(reason)]);
  });

  const zeros = (size) => `{"type":2,"payload":"${Buffer.alloc(size).toString('base64')}"}\n`;
  test.each([
    ['lazy', indexed((size) => ({ raw: Buffer.alloc(2 ** 22), spans: spanRow(size, 2 ** 22) }))],
    ['partial', chunked({ lines: zeros(2 ** 22) })],
  ])('the indexes of a %s pull, of which each would fit alone', async (manner, forge) => {
    const warnings = await warningsOf([...'abcde'].map(layerOf), forge, manner);
    expect(warnings).toContainEqual(expect.stringContaining('limits.metadataBytes'));
  });
});

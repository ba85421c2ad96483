// A lazily mounted tree is the ordinary one, whatever happens to the serving process, the registry or the disk.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { check, finishPull, pull, pullStatus, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { entries, settings } from '../support/arbitrary.js';
import { newDisk } from '../support/disk.js';
import { answer, collectWarnings, cutShort, LOCAL, refuse } from '../support/fake-registry.js';
import { configOf, loadLayers, openRepo, openRepoAt } from '../support/images.js';
import {
  cat,
  eventually,
  heldImage,
  holdBack,
  killServers,
  lazyRepo,
  NO_BALLAST,
  ordinaryTree,
  readTree,
  serversOf,
  withBallast,
} from '../support/lazy.js';
import { bytesIn, casesOf, FORMS, indexStart, noise, rangeRegistry } from '../support/ranges.js';
import { fails, needs, run, runScript, written } from '../support/system.js';
import { dir, file, link, sha256, tar } from '../support/tar.js';

needs('mount');

const contentOf = (name) => noise(name, 700_000);
const NAMES = ['a', 'b', 'c', 'd', 'e', 'f'];
const LAYERS = [
  withBallast(
    dir('lib/', { mode: 0o750, uid: 3 }),
    NAMES.map((name) => file(name, contentOf(name))),
    link('lib/a', 'a'),
  ),
  tar(file('lib/g', contentOf('g')), NO_BALLAST),
];

/** Past the page cache, so that the device is really asked. */
const readAfresh = async (path) =>
  (await promisify(execFile)('dd', [`if=${path}`, 'iflag=direct', 'bs=1M', 'status=none'], { encoding: 'buffer' }))
    .stdout;

/** `fault(range, response, bytes)` meets the requests for content, but not those for an index. */
function afflict({ registry, manifest }, fault) {
  const isContent = ({ digest, from }) => from < indexStart(manifest.layers.find((layer) => layer.digest === digest));
  registry.meddle = (...request) => (isContent(request[0]) && fault(...request)) || registry.hold?.(...request);
}

const silence = () => true;
const spoilt = (bytes) => Buffer.from(bytes).fill(0, bytes.length >> 1, (bytes.length >> 1) + 8);

async function expectToFinish(held, repo, image) {
  held.registry.meddle = undefined;
  held.release();
  await finishPull(image);
  await eventually(() => expect(serversOf(repo.path)).toEqual([]));
  expect((await check(repo)).problems).toEqual([]);
}

test.each(casesOf([2, 20], 0))('generated layers show the same tree (%i stacks)', { tags: ['slow'] }, async (runs) => {
  const [registry, reference] = [(await rangeRegistry()).serveRanges(), await openRepo({ driver: 'virtual' })];
  const counts = { lazy: 0, pulled: 0 };
  const stacks = fc.array(entries, { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(stacks, fc.constantFrom(...Object.values(FORMS)), async (stack, form) => {
    const layers = [withBallast(), tar(NO_BALLAST)];
    for (const [at, each] of stack.entries()) {
      const layer = tar(each, file(`bulk-${at}`, noise('bulk', 70_000)));
      if (await loadLayers(reference, [...layers, layer]).catch(() => false)) layers.push(layer);
    }
    const [{ name, manifest }, repo] = [
      await registry.pushLayers(`${counts.pulled++}`, layers, form),
      await lazyRepo(),
    ];
    const release = holdBack(registry, manifest.layers[0]);
    const image = await pull(repo, name, { ...LOCAL, lazy: true });
    if (await pullStatus(image)) counts.lazy++;
    expect(await readTree((await image.mount()).path)).toEqual(await ordinaryTree(layers));
    release();
    await finishPull(image);
    expect((await check(repo)).problems).toEqual([]);
    await repo.close();
  });
  await fc.assert(property, settings(runs));
  expect(counts.lazy).toBeGreaterThan(runs / 2);
});

describe.each(casesOf(Object.keys(FORMS), 0))('with %s', (form) => {
  const begin = async (options, repoOptions, parent) => {
    const [held, repo] = [await heldImage(LAYERS, { form: FORMS[form] }), await lazyRepo(repoOptions, parent)];
    return { held, repo, pulling: () => held.pull(repo, options), expected: await ordinaryTree(LAYERS) };
  };

  test('a registry that drops, stalls, spoils and refuses ranges by turns changes nothing', {
    tags: ['slow'],
  }, async () => {
    const { held, repo, pulling, expected } = await begin({ readTimeout: 20_000, stallTimeout: 300, attempts: 20 });
    const faults = [
      (_, response, bytes) => cutShort(response, bytes, 1000, { status: 206 }),
      (_, response, bytes) => answer(response, 206, spoilt(bytes)),
      (_, response, bytes) => cutShort(response, bytes, 1000, { status: 206, stall: true }),
      (_, response) => refuse(response, 503, 'UNAVAILABLE'),
      (_, response, bytes) => answer(response, 206, bytes.subarray(1)),
    ];
    let count = 0;
    afflict(held, (...request) => count++ % 2 === 0 && (faults[(count >> 1) % faults.length](...request) ?? true));
    const image = await pulling();
    expect(await readTree((await image.mount()).path)).toEqual(expected);
    expect(count).toBeGreaterThan(2 * faults.length);
    await expectToFinish(held, repo, image);
  });

  test.each([
    ['is silent', silence, /stalled/],
    ['spoils every range', (_, response, bytes) => answer(response, 206, Buffer.alloc(bytes.length)), /do not match/],
  ])(
    'while the registry %s, a read fails with EIO, and afterwards succeeds',
    { tags: ['slow'] },
    async (_, fault, problem) => {
      const { held, repo, pulling, expected } = await begin({ readTimeout: 600, attempts: 2 });
      const blobs = new Map(held.registry.blobs);
      afflict(held, fault);
      // Nor is the whole blob of any use.
      const { digest, size } = held.manifest.layers[0];
      const image = await pulling();
      held.registry.blobs.set(digest, Buffer.alloc(size));
      const { path } = await image.mount();
      for (const name of ['c', 'lib/g'].slice(0, fault === silence ? 2 : 1)) {
        const { stdout, stderr } = await cat(join(path, name)).catch((error) => error);
        expect([`${stdout}`, `${stderr}`]).toEqual(['', expect.stringContaining('Input/output error')]);
      }
      await eventually(async () => expect(await pullStatus(image)).toMatchObject({ state: 'failing', problem }));
      await expect(written((stream) => save(repo, image, stream))).rejects.toThrow('cannot be finished');
      held.registry.blobs = blobs;
      afflict(held, () => false);
      await eventually(async () => expect(await readTree(path)).toEqual(expected));
      await expectToFinish(held, repo, image);
    },
  );

  test('when the server is killed, reads fail, and the next call mends the same mount from the spans that are stored', async () => {
    const { held, repo, pulling, expected } = await begin();
    const image = await pulling();
    const { path } = await (await repo.containers.create(image)).mount();
    expect(await readTree(path)).toEqual(expected);
    for (const call of [() => openRepoAt(repo.path), () => pullStatus(image), () => image.mount()]) {
      await killServers(repo.path);
      await expect(readAfresh(join(path, 'b'))).rejects.toThrow('Input/output error');
      held.registry.ranges.length = 0;
      await call();
      expect(sha256(await readAfresh(join(path, 'b')))).toBe(sha256(contentOf('b')));
      expect(bytesIn(held.registry.ranges)).toBeLessThan(3 * 2 ** 20);
    }
    await expectToFinish(held, repo, image);
    expect(sha256(await readAfresh(join(path, 'c')))).toBe(sha256(contentOf('c')));
  });

  test('a server that is killed again and again, at any moment, never gives a wrong byte', {
    tags: ['slow'],
  }, async () => {
    const { held, repo, pulling, expected } = await begin(undefined, { sync: true });
    let kills = 0;
    const slowly = (_, response, bytes) => setTimeout(30).then(() => answer(response, 206, bytes));
    // On a busy machine a server lives longer, and would finish before enough kills.
    afflict(held, (...request) => (kills <= 3 && held.registry.hold(...request)) || slowly(...request));
    const image = await pulling();
    const { path } = await image.mount();
    for (let status = await pullStatus(image); status; status = await pullStatus(image), kills++) {
      expect(status.state, status.problem).not.toBe('damaged');
      const name = NAMES[kills % NAMES.length];
      const reading = readAfresh(join(path, name)).catch((error) => error.stdout);
      await setTimeout(5 * kills);
      await killServers(repo.path);
      const bytes = await reading;
      expect(sha256(bytes)).toBe(sha256(contentOf(name).subarray(0, bytes.length)));
    }
    expect(kills).toBeGreaterThan(3);
    expect(await readTree(path)).toEqual(expected);
    await expectToFinish(held, repo, image);
  });

  test('a server that dies halfway through sealing a layer leaves the next one a sound image', {
    tags: ['slow'],
  }, async () => {
    const { held, repo, pulling, expected } = await begin();
    const image = await pulling();
    const [[{ id }], [key]] = [await image.layers(), readdirSync(join(repo.path, 'lazy'))];
    await killServers(repo.path);
    writeFileSync(join(repo.path, 'layers', id, 'layer.tar'), LAYERS[0]);
    const dying = `import { existsSync } from 'node:fs';
      import { readStore } from './dist/store/format.js';
      import { promote } from './dist/store/lazy/promotion.js';
      import { beforeEachStep } from './test/support/steps.js';
      const store = await readStore(${JSON.stringify(repo.path)});
      beforeEachStep(() => existsSync(store.path('journal.json')) && process.kill(process.pid, 'SIGKILL'));
      await promote(store, '${id}', '${key}');`;
    expect(() => runScript(dying)).toThrow('SIGKILL');
    await expectToFinish(held, repo, image);
    expect(await readTree((await image.mount()).path)).toEqual(expected);
  });

  describe('on a disk of its own', { tags: ['slow'] }, () => {
    needs('mkfs.ext4', 'xfs_io');

    test('that fills up, reads go on, and the download ends once there is room', async () => {
      const disk = newDisk('ext4');
      const { held, repo, pulling, expected } = await begin(
        { stallTimeout: 200, attempts: 8 },
        { sync: true },
        disk.path,
      );
      afflict(held, silence);
      const image = await pulling();
      const { path } = await image.mount();
      disk.fill();
      afflict(held, () => false);
      expect(await readTree(path)).toEqual(expected);
      await killServers(repo.path);
      await openRepoAt(repo.path);
      expect(sha256(await readAfresh(join(path, 'e')))).toBe(sha256(contentOf('e')));
      expect((await fails(finishPull(image), 'SYSTEM', 'cannot be finished')).systemCode).toBe('ENOSPC');
      for (const name of readdirSync(disk.path)) if (name.startsWith('filler')) rmSync(join(disk.path, name));
      await expectToFinish(held, repo, image);
      expect(sha256(await readAfresh(join(path, 'f')))).toBe(sha256(contentOf('f')));
    });

    test('that loses power, the pull is taken up, and what was stored is verified again', async () => {
      const disk = newDisk('ext4');
      const { held, repo, pulling, expected } = await begin(undefined, { sync: true }, disk.path);
      const image = await pulling();
      await eventually(async () => expect((await pullStatus(image)).bytes).toBeGreaterThan(5_000_000));
      await killServers(repo.path);
      // The marks reach the disk, and the spans do not.
      const [{ id }] = await image.layers();
      await promisify(execFile)('sync', [join(repo.path, 'layers', id, 'spans.stored')]);
      disk.cutPower();
      expect(readFileSync(join(repo.path, 'layers', id, 'spans.stored'))[2]).toBe(1);
      writeFileSync(join(repo.path, 'layers', id, 'partial.tar'), Buffer.alloc(2 ** 21), { flag: 'r+' });
      const again = await (await openRepoAt(repo.path)).images.get(image.id);
      expect(await readTree((await again.mount()).path)).toEqual(expected);
      await expectToFinish(held, repo, again);
    });
  });
});

describe('an index that lies', { tags: ['slow'] }, () => {
  const honest = tar(file('a', contentOf('a')), file('sh', 'honest', { mode: 0o755 }));

  /** The blob has the content of one tar, and the index of another of the same size. */
  async function spliced(registry, content, index, edit = () => {}) {
    const [[first], [second]] = [
      (await registry.pushLayers('content', [content], FORMS['indexed zstd'])).manifest.layers,
      (await registry.pushLayers('index', [index], FORMS['indexed zstd'])).manifest.layers,
    ];
    const decoded = (layer) =>
      run('zstd', ['-dc'], {
        input: registry.blobs.get(layer.digest).subarray(indexStart(layer) + 8),
        encoding: 'buffer',
      });
    const table = decoded(second);
    edit(table, decoded(first));
    const packed = run('zstd', ['-c'], { input: table, encoding: 'buffer' });
    const tail = Buffer.concat([Buffer.from('502a4d1800000000', 'hex'), packed]);
    tail.writeUInt32LE(packed.length, 4);
    const blob = Buffer.concat([registry.blobs.get(first.digest).subarray(0, indexStart(first)), tail]);
    const annotations = {
      'overmount.index.digest': sha256(tail),
      'overmount.index.position': `${indexStart(first)}:${tail.length}:${table.length}`,
    };
    return { blob, annotations };
  }

  /** Of a tar in one span: that span's row, before the footer. */
  const SPAN_ROW = [-56, -16];
  const LIES = {
    'its tar should have the digest': (registry) => {
      const other = tar(file('a', contentOf('a')), file('sh', 'a liar', { mode: 0o755 }));
      return spliced(registry, other, other);
    },
    'its tar has other headers than its index gave': (registry) =>
      spliced(registry, honest, tar(file('a', contentOf('a')), file('sh', 'honest', { mode: 0o4755 })), (table, own) =>
        table.subarray(...SPAN_ROW).set(own.subarray(...SPAN_ROW)),
      ),
    'do not match its index': (registry) =>
      spliced(registry, honest, honest, (table) => table.fill(7, table.length - 20, table.length - 16)),
  };

  describe.each(casesOf(Object.keys(LIES), 1))('so that %s', (problem) => {
    needs('zstd');

    test('marks the image as damaged, with nothing built on it, and a repair makes room for the true one', async () => {
      const [registry, repo, { options, warnings }] = [
        (await rangeRegistry()).serveRanges(),
        await lazyRepo(),
        collectWarnings(),
      ];
      const { blob, annotations } = await LIES[problem](registry);
      const layers = [honest, tar(file('top'))];
      registry.image('lie', layers, {
        blobs: [blob, layers[1]],
        config: configOf(layers),
        edit: (manifest) => Object.assign(manifest.layers[0], { annotations }),
      });
      const held = { registry, manifest: JSON.parse(registry.manifests.get('lie')) };
      afflict(held, silence);
      const image = await pull(repo, `${registry.app}:lie`, {
        ...options,
        lazy: true,
        stallTimeout: 200,
        attempts: 50,
      });
      const box = await repo.containers.create(image);
      const mount = await box.mount();
      const attempts = [box.commit(), loadLayers(repo, [honest]), finishPull(image)].map((each) =>
        fails(each, 'DAMAGED', problem),
      );
      registry.meddle = undefined;
      await Promise.all(attempts);
      expect([warnings, await pullStatus(image)]).toMatchObject([
        [],
        { state: 'damaged', problem: expect.stringContaining(problem) },
      ]);
      await eventually(() => expect(serversOf(repo.path)).toEqual([]));
      await expect(readAfresh(join(mount.path, 'a'))).rejects.toThrow('Input/output error');
      await fails(image.mount(), 'DAMAGED', problem);
      expect([(await repo.images.list()).length, (await repo.layers.list()).length]).toEqual([1, 3]);

      await mount.close();
      expect((await check(repo)).problems.map(({ message }) => message)).toEqual(
        Array(2).fill(expect.stringContaining(problem)),
      );
      await check(repo, { repair: true });
      await loadLayers(repo, layers);
      expect(readFileSync(join((await box.mount()).path, 'sh'), 'utf8')).toBe('honest');
      expect((await check(await openRepoAt(repo.path))).problems).toEqual([]);
      expect(JSON.parse(readFileSync(join(repo.path, 'format.json'))).version).toBe(1);
    });
  });
});

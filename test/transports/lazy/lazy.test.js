// What a lazy pull does when nothing goes wrong. test/drivers/conformance-lazy.test.js has the faults.
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { build, check, finishPull, gc, pull, pullStatus, push, save, status, wipe } from 'overmount';
import { describe, expect, onTestFinished, test } from 'vitest';
import { withoutSecrets } from '../../../dist/transports/lazy/job-source.js';
import { command, launch } from '../../support/cli.js';
import { answer, basic, collectWarnings, LOCAL, requirePassword, requireToken } from '../../support/fake-registry.js';
import { json, listStore, loadLayers, openRepo, openRepoAt } from '../../support/images.js';
import {
  cat,
  eventually,
  heldImage,
  killServers,
  lazyRepo,
  NO_BALLAST,
  ordinaryTree,
  readTree,
  serversOf,
  withBallast,
} from '../../support/lazy.js';
import { casesOf, FORMS, indexStart, noise, rangeRegistry } from '../../support/ranges.js';
import { fails, needs, run, tempDir, tempFile, written } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { dir, file, link, sha256, sparse, symlink, tar, whiteout } from '../../support/tar.js';
import { snapshot, treeOf } from '../../support/tree.js';

needs('mount');

const [ONE, TWO] = [noise('one', 1.2 * 2 ** 20), noise('two', 1.3 * 2 ** 20)];
const LOWER = withBallast(
  dir('tmp/', { mode: 0o1777 }),
  file('one', ONE),
  file('gone', 'x'),
  file('two', TWO),
  link('2', 'two'),
);
const UPPER = tar(file('tmp/three', noise('three', 100_000)), whiteout('gone'), symlink('to', 'one'), NO_BALLAST);
const LAYERS = [LOWER, UPPER, tar(file('small', 'pulled whole'))];

const versionOf = (repo) => JSON.parse(readFileSync(join(repo.path, 'format.json'))).version;
const isPending = (promise) => Promise.race([promise.then(() => false), setTimeout(300, true)]);

/** Nothing tells the repository from one that has pulled the image in the ordinary way. */
async function expectOrdinary(repo) {
  await eventually(() => expect(serversOf(repo.path)).toEqual([]));
  expect(listStore(repo).filter((path) => /^lazy|partial|spans/.test(path))).toEqual([]);
  expect([versionOf(repo), (await check(repo)).problems]).toEqual([1, []]);
}

testEach(casesOf(Object.keys(FORMS), 0, 2), (form) => tagIf(form !== 'indexed gzip', 'slow'))(
  '%s is mounted before it is whole, and ends as an ordinary image',
  async (form) => {
    const [held, repo] = [await heldImage(LAYERS, { form: FORMS[form] }), await lazyRepo({ sync: true })];
    const image = await held.pull(repo);
    expect([image.id, held.warnings, (await status(repo)).formatVersion]).toEqual([held.id, [], 2]);
    const mount = await image.mount();
    const expected = await ordinaryTree(LAYERS);
    expect(await readTree(mount.path)).toEqual(expected);
    const { state, bytes, total } = await pullStatus(image);
    expect([state, bytes > ONE.length + TWO.length, bytes < total]).toEqual(['downloading', true, true]);
    expect((await check(repo)).problems).toEqual([]);
    expect(await gc(repo)).toMatchObject({ layers: [], errors: [] });

    const reports = [];
    const finishing = finishPull(image, { onProgress: (progress) => reports.push(progress) });
    expect(await isPending(finishing)).toBe(true);
    held.release();
    await finishing;
    expect([reports[0].done, reports.at(-1)]).toMatchObject([false, { bytes: total, total, done: true }]);
    expect(await pullStatus(image)).toBeUndefined();
    await expectOrdinary(repo);
    // The same mount now reads the tar itself, with no server.
    const direct = run('dd', [`if=${mount.path}/two`, 'iflag=direct', 'bs=1M', 'status=none'], { encoding: 'buffer' });
    expect(sha256(direct)).toBe(sha256(TWO));
    await mount.close();
    expect(snapshot((await image.mount()).path)).toEqual(expected);
    expect(held.registry.wholeBlobs(held.manifest)).toEqual([held.manifest.layers[2]]);
  },
);

test('a read goes ahead of the rest, and what is read at start-up comes first', { tags: ['slow'] }, async () => {
  const layers = [tar(Array.from({ length: 12 }, (_, at) => file(`${at}`, noise(`${at}`, 2 ** 19 - 512))))];
  const [registry, repo] = [(await rangeRegistry()).serveRanges(), await lazyRepo()];
  const { name, manifest } = await registry.pushLayers('1', layers, { indexed: true, startup: ['/9'] });
  const spanOf = ({ from }) => Math.round(from / 2 ** 19);
  registry.meddle = (range) => range.from < indexStart(manifest.layers[0]) && spanOf(range) < 6;
  const mount = await (await pull(repo, name, { ...LOCAL, lazy: true })).mount();
  await eventually(() => expect(registry.ranges.length).toBeGreaterThan(2));
  expect(registry.ranges.slice(1, 3).map(spanOf)).toEqual([9, 0]);
  for (const name of ['9', '7'])
    expect(sha256(await cat(`${mount.path}/${name}`))).toBe(sha256(noise(name, 2 ** 19 - 512)));
  expect(
    registry.ranges
      .slice(3)
      .map(spanOf)
      .filter((at) => at >= 6),
  ).toEqual([7]);
});

test('an image that is removed and pulled again at once is verified by its own pull alone', {
  tags: ['slow'],
}, async () => {
  const [held, repo] = [await heldImage(LAYERS), await lazyRepo()];
  await (await held.pull(repo)).remove();
  const image = await held.pull(repo);
  await eventually(() => expect(serversOf(repo.path).length).toBe(1));
  expect(listStore(repo).filter((path) => path.endsWith('/layer.tar')).length).toBe(1);
  held.release();
  await finishPull(image);
  await expectOrdinary(repo);
});

test('containers work at once, and all else that would use or share its layers waits until they are verified', {
  tags: ['slow'],
}, async () => {
  const [held, repo] = [await heldImage(LAYERS), await lazyRepo()];
  const image = await held.pull(repo);
  const box = await repo.containers.create(image);
  writeFileSync(join((await box.mount()).path, 'new'), 'new');
  await box.snapshot('first');
  expect((await (await box.fork()).changes()).map(({ path }) => path)).toEqual(['/new']);
  expect((await held.pull(repo)).id).toBe(image.id);
  const borrower = await openRepo({ driver: 'erofs', additionalStores: [repo.path] });
  expect([await borrower.images.list(), await borrower.layers.list()]).toEqual([[], []]);

  const [sibling, elsewhere] = [
    await held.registry.pushLayers('2', [LOWER, tar(file('other'))]),
    await rangeRegistry(),
  ];
  const waiting = {
    commit: box.commit(),
    save: written((stream) => save(repo, image, stream)),
    push: push(repo, image, `${elsewhere.app}:1`, LOCAL),
    pull: held.pull(repo, { lazy: false }),
    'lazy pull of another image': pull(repo, sibling.name, { ...LOCAL, lazy: true }),
    load: loadLayers(repo, [LOWER]),
    createLayer: repo.createLayer('open', { parent: image.layerId }),
    build: build(repo, { context: treeOf({ Containerfile: `FROM ${held.name}\nCOPY Containerfile /\n` }) }),
  };
  const states = await Promise.all(Object.entries(waiting).map(async ([key, each]) => [key, await isPending(each)]));
  expect(states.filter(([, pending]) => !pending)).toEqual([]);
  expect((await repo.images.list()).length).toBe(1);
  held.release();
  await Promise.all(Object.values(waiting));
  await expectOrdinary(repo);
  expect((await borrower.images.find(image.id))?.id).toBe(image.id);
});

test('two lazy pulls of one image at once share one download', { tags: ['slow'] }, async () => {
  const [held, repo] = [await heldImage(LAYERS), await lazyRepo()];
  const images = await Promise.all([held.pull(repo), held.pull(await openRepoAt(repo.path))]);
  expect([images.map(({ id }) => id), held.warnings]).toEqual([[held.id, held.id], []]);
  expect(serversOf(repo.path).length).toBe(1);
});

test.each([
  ['removed', (_repo, image) => image.remove()],
  ['wiped', wipe],
])('an image that is %s while it is pulled leaves nothing', { tags: ['slow'] }, async (_, remove) => {
  const [held, repo] = [await heldImage(LAYERS), await lazyRepo()];
  const image = await held.pull(repo);
  const abort = new AbortController();
  const [aborted, orphaned] = [finishPull(image, { signal: abort.signal }), fails(finishPull(image), 'NOT_FOUND')];
  expect(await isPending(aborted)).toBe(true);
  abort.abort();
  await fails(aborted, 'ABORTED');
  await remove(repo, image);
  await orphaned;
  await expectOrdinary(repo);
  expect(listStore(repo).filter((path) => /^(layers|tmp)\//.test(path))).toEqual([]);
});

describe('what cannot be lazy is pulled whole, with the reason', () => {
  const ORDINARY = tar(file('a', noise('a', 100_000)), file('b', 'b'));
  const CASES = {
    'lazy pulls need the erofs driver': { repo: { driver: 'overlay' } },
    'the repository keeps blobs': { repo: { keepBlobs: true } },
    'it has no index': { form: {} },
    'does not serve ranges': {
      meddle: (registry) => (range, response) => answer(response, 200, registry.blobs.get(range.digest)),
    },
    'is not the one that the manifest names': {
      meddle: () => (_, response, bytes) => answer(response, 206, Buffer.alloc(bytes.length)),
    },
    'older form of zstd:chunked': {
      form: FORMS['zstd:chunked'],
      edit: (annotations) => delete annotations['io.github.containers.zstd-chunked.tarsplit-position'],
    },
    'has no valid position': {
      edit: (annotations) => Object.assign(annotations, { 'overmount.index.position': '1:-1:1' }),
    },
    'limits.metadataBytes': {
      edit: (annotations) => Object.assign(annotations, { 'overmount.index.position': '1:1:99999999999' }),
    },
    'it has a sparse file': { layers: [tar(file('a', ONE), sparse('holes', 9000, [[4000, 'data']]))] },
    'ends without padding': { layers: [tar(file('a', noise('a', 100_001))).subarray(0, 100_513)] },
    'a hard link leads from one layer into another': { layers: [ORDINARY, tar(link('c', 'a'))] },
  };

  testEach(casesOf(Object.keys(CASES), 2, 3, -1), (reason) => tagIf(reason !== 'it has no index', 'slow'))(
    '%s',
    async (reason) => {
      const { repo: options, form, meddle, edit, layers = [ORDINARY] } = CASES[reason];
      const [registry, repo, heard] = [
        (await rangeRegistry()).serveRanges(),
        await lazyRepo(options),
        collectWarnings(),
      ];
      const { name, manifest } = await registry.pushLayers('1', layers, form);
      edit?.(manifest.layers[0].annotations);
      registry.manifests.set('1', json(manifest));
      registry.meddle = meddle?.(registry);
      const image = await pull(repo, name, { ...heard.options, lazy: true });
      expect(heard.warnings).toEqual([expect.stringContaining(reason)]);
      expect(snapshot((await image.mount()).path)).toEqual(await ordinaryTree(layers));
      await expectOrdinary(repo);
    },
  );

  test('a machine without /dev/fuse', { tags: ['slow'] }, async () => {
    const [held, cli] = [await heldImage(LAYERS), command('--driver', 'erofs')];
    held.release();
    const hidden = ['unshare', '-m', 'sh', '-c', 'mount --bind /dev/null /dev/fuse && exec "$@"', 'sh'];
    const { status: code, stderr } = await launch([
      ...hidden,
      ...cli.argv,
      'pull',
      '--lazy',
      '--tls-verify=false',
      held.name,
    ]).ended;
    expect([code, stderr]).toEqual([0, expect.stringMatching(/is pulled whole: FUSE cannot be used/)]);
    await expectOrdinary(await openRepoAt(cli.root));
  });

  test('and the other layers stay lazy', { tags: ['slow'] }, async () => {
    const [held, repo] = [await heldImage(LAYERS), await lazyRepo()];
    const plain = gzipSync(UPPER);
    held.registry.blobs.set(sha256(plain), plain);
    Object.assign(held.manifest.layers[1], { digest: sha256(plain), size: plain.length, annotations: undefined });
    held.registry.manifests.set('1', json(held.manifest));
    const image = await held.pull(repo);
    expect(held.warnings).toEqual([expect.stringContaining(`${sha256(plain)} is pulled whole: it has no index`)]);
    expect(await readTree((await image.mount()).path)).toEqual(await ordinaryTree(LAYERS));
    held.release();
    await finishPull(image);
    await expectOrdinary(repo);
  });
});

test.each(casesOf(['lazy', 'partial'], 0))(
  'a %s pull that the policy refuses asks for no layer',
  { tags: ['slow'] },
  async (manner) => {
    const [held, repo] = [await heldImage(LAYERS, { form: FORMS['zstd:chunked'] }), await lazyRepo()];
    const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ type: 'spki', format: 'pem' });
    const requirement = { type: 'sigstoreSigned', keyPath: tempFile(key), signedIdentity: { type: 'matchRepository' } };
    const policy = tempFile(json({ default: [requirement] }));
    await loadLayers(repo, [tar(file('one', ONE))]);
    await fails(held.pull(repo, { lazy: false, [manner]: true, policy }), 'POLICY_REFUSED');
    expect([held.registry.ranges, held.registry.wholeBlobs(held.manifest), versionOf(repo)]).toEqual([[], [], 1]);
  },
);

describe('credentials', { tags: ['slow'] }, () => {
  const credentials = { username: 'user', password: 'open sesame' };
  const PAIR = 'user:open sesame';

  test('reach the server through neither the store nor its arguments, and its tokens are renewed', async () => {
    const admits = ({ headers }) => headers.authorization === basic(PAIR);
    const held = await heldImage(LAYERS, { prepare: (registry) => requireToken(registry, { admits }) });
    const repo = await lazyRepo();
    const image = await held.pull(repo, { credentials, readTimeout: 900 });
    const [pid] = serversOf(repo.path);
    const secrets = ['sesame', basic(PAIR).slice(6), 'token-'].flatMap((text) => ['-e', text]);
    expect(() =>
      run('grep', ['-rlaF', '-D', 'skip', ...secrets, repo.path, `/proc/${pid}/cmdline`, `/proc/${pid}/environ`]),
    ).toThrow(/environ: $/);
    await eventually(() => expect(held.prepared.issued).toBe(2));
    held.prepared.valid.clear();
    await eventually(() => expect(held.prepared.issued).toBe(3));
    // The process that pulled still has them for the next server.
    await killServers(repo.path);
    held.release();
    await finishPull(image);
  });

  test('are found by the server where the environment names a relative path', async () => {
    const held = await heldImage(LAYERS, { prepare: (registry) => requirePassword(registry, PAIR) });
    const [cli, cwd] = [command('--driver', 'erofs'), tempDir()];
    onTestFinished(() => killServers(cli.root));
    writeFileSync(join(cwd, 'auth.json'), json({ auths: { [held.registry.host]: { auth: basic(PAIR).slice(6) } } }));
    held.release();
    for (const words of [['pull', '--lazy', '--tls-verify=false'], ['finish-pull']]) {
      const argv = ['env', 'REGISTRY_AUTH_FILE=auth.json', ...cli.argv, ...words, held.name];
      expect(await launch(argv, { cwd }).ended).toMatchObject({ status: 0, stderr: '' });
    }
  });

  test.each([
    ['http://user:open%20sesame@proxy.example:3128', 'http://proxy.example:3128'],
    ['user:a@b@proxy.example', 'proxy.example'],
    [false, false],
  ])('of the proxy %s are not stored, and a later server does not go around it', (proxy, stored) => {
    expect(withoutSecrets({ settings: { credentials, proxy } })).toEqual({ settings: { proxy: stored } });
  });

  test('that died with the server come from the auth file, or from the next pull', async () => {
    const held = await heldImage(LAYERS, { prepare: (registry) => requirePassword(registry, PAIR) });
    const [first, second, authFile] = [await lazyRepo(), await lazyRepo(), join(tempDir(), 'auth.json')];
    writeFileSync(authFile, json({ auths: { [held.registry.host]: { auth: basic(PAIR).slice(6) } } }));
    await held.pull(first, { authFile });
    await held.pull(second, { credentials });
    for (const { path } of [first, second]) await killServers(path);
    held.release();
    const again = async ({ path }) => (await openRepoAt(path)).images.get(held.id);
    await finishPull(await again(first));
    await fails(
      finishPull(await again(second)),
      'REGISTRY_REFUSED',
      /cannot be finished: .*log in.*pull its image again/,
    );
    await held.pull(await openRepoAt(second.path), { credentials, lazy: false });
    await expectOrdinary(second);
  });
});

describe('the command', { tags: ['slow'] }, () => {
  needs('runc', 'busybox');

  test('runs an image that is still coming, shows how far it has come, and waits for it', async () => {
    const busybox = readFileSync(run('sh', ['-c', 'command -v busybox']).trim());
    const held = await heldImage([withBallast(file('bin/cat', busybox, { mode: 0o755 }), file('motd', 'hello'))]);
    const cli = command('--driver', 'erofs');
    onTestFinished(() => killServers(cli.root));
    const output = async (...words) => {
      const { status: code, stdout, stderr } = await launch([...cli.argv, ...words]).ended;
      expect([code, stderr]).toEqual([0, '']);
      return stdout;
    };
    expect(await output('run', '--rm', '--lazy', '--tls-verify=false', held.name, '/bin/cat', '/motd')).toBe('hello');
    expect(await output('images')).toMatch(/SIZE +PULL\n.* downloading, \d\d?%\n/);
    expect(JSON.parse(await output('inspect', held.name))[0].lazyPull).toMatchObject({ state: 'downloading' });
    held.release();
    await output('finish-pull', held.name);
    expect(await output('images')).toMatch(/SIZE\n/);
    await expectOrdinary(await openRepoAt(cli.root));
  });
});

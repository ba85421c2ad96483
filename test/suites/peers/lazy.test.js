// Indexed and zstd:chunked images against today's tools, and a lazy pull against release 0.1's own build.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, finishPull, pull, pullStatus, push } from 'overmount';
import { expect, onTestFinished, test } from 'vitest';
import { startRegistry } from '../../support/docker-registry.js';
import { collectWarnings, LOCAL } from '../../support/fake-registry.js';
import { archive, dockerFiles, listStore, loadLayers, openRepo } from '../../support/images.js';
import { heldImage, lazyRepo, NO_BALLAST, ordinaryTree, readTree, withBallast } from '../../support/lazy.js';
import { startContainerd, startDocker, startPodman } from '../../support/peers/engines.js';
import { testPeers } from '../../support/peers/fixture.js';
import { importRelease } from '../../support/peers/release.js';
import { skopeoOf } from '../../support/peers/tools.js';
import { FORMS, noise } from '../../support/ranges.js';
import { startLink } from '../../support/slow-link.js';
import { needs, run, tempDir, tempFile } from '../../support/system.js';
import { CAPABILITY, device, dir, fifo, file, link, sha256, symlink, tar, whiteout } from '../../support/tar.js';
import { snapshot } from '../../support/tree.js';

needs('mount', 'docker-registry', 'busybox');

const PLAIN = '--tls-verify=false';

async function newRegistry() {
  const registry = await startRegistry(tempDir());
  onTestFinished(registry.stop);
  return registry.host;
}

async function counted(host) {
  const proxy = await startLink(host);
  onTestFinished(proxy.stop);
  return proxy;
}

/** Forty packages of ten files, of which `changed` differs, beside a shell and one of everything else. */
const layerOf = (mark, changed) =>
  tar(
    [dir('./'), dir('bin/'), dir('lib/', { mode: 0o40750, uid: 1000660000 }), dir('dev/')],
    file('bin/busybox', readFileSync(run('sh', ['-c', 'command -v busybox']).trim()), { mode: 0o755 }),
    file('bin/ping', mark, { xattrs: { 'security.capability': CAPABILITY }, mtime: '1700000000.000000001' }),
    [symlink('bin/sha256sum', 'busybox'), link('bin/again', 'bin/ping'), fifo('fifo'), device('dev/zero', 1, 5)],
    [file('empty', '', { pax: [['atime', '1600000000.5']] }), file(`lib/é <&> ${'long'.repeat(40)}`, 'name')],
    file('big', Buffer.concat([noise(mark, 1_500_000), Buffer.alloc(2_000_000), noise('end', 100)])),
    Array.from({ length: 400 }, (_, at) =>
      file(`lib/${at}`, noise(`${mark} ${at} ${Math.floor(at / 10) === changed}`, 30_000)),
    ),
  );

const layersIn = (skopeo, name) => JSON.parse(skopeo('inspect', PLAIN, '--raw', `docker://${name}`)).layers;

async function pullLazily(name, layers) {
  const [repo, { warnings, options }] = [await lazyRepo(), collectWarnings()];
  const slow = await startLink(name.split('/')[0], { bitsPerSecond: 40e6 });
  onTestFinished(slow.stop);
  const image = await pull(repo, name.replace(/^[^/]+/, slow.host), { ...options, lazy: true });
  expect([warnings, (await pullStatus(image))?.state]).toEqual([[], 'downloading']);
  expect(snapshot((await image.mount()).path)).toEqual(await ordinaryTree(layers));
  await finishPull(image);
  expect((await check(repo)).problems).toEqual([]);
  return repo;
}

test.each(Object.keys(FORMS))(
  'Docker, podman and containerd pull %s, and it is lazy after skopeo copy',
  async (form) => {
    const [repo, one, two, peers] = [await openRepo(), await newRegistry(), await newRegistry(), await testPeers()];
    // Enough headers for an index of several gzip members.
    const many = Array.from({ length: 3000 }, (_, at) => file(`many/${noise(`${at}`, 30).toString('hex')}`));
    const layers = [layerOf(form), tar(many, whiteout('empty'))];
    const [image, name] = [await loadLayers(repo, layers), `${one}/app:1`];
    await push(repo, image, name, { ...LOCAL, ...FORMS[form] });
    const sum = `${sha256(noise(`${form} 7 false`, 30_000)).slice(7)}  /lib/7`;
    for (const [engine, ...flags] of [[await startDocker(peers)], [startPodman(peers), PLAIN]]) {
      engine('pull', ...flags, name);
      expect(engine('image', 'inspect', '--format={{.Id}}', name)).toContain(image.id);
      expect(engine('run', '--rm', '--network=none', name, '/bin/sha256sum', '/lib/7')).toBe(sum);
    }
    const ctr = await startContainerd(peers);
    ctr('images', 'pull', '--plain-http', name);
    expect(ctr('snapshots', 'list')).toContain(image.layerId);

    const [skopeo, layout] = [skopeoOf(peers), `oci:${peers.directory}/layout:1`];
    skopeo('copy', '--src-tls-verify=false', `docker://${name}`, layout);
    skopeo('copy', '--dest-tls-verify=false', layout, `docker://${two}/app:1`);
    expect(layersIn(skopeo, `${two}/app:1`)).toEqual(layersIn(skopeo, name));
    await pullLazily(`${two}/app:1`, layers);
  },
);

test('podman 5.4 pulls our zstd:chunked partially, and gives the same tar back', async () => {
  const [repo, host, peers] = [await openRepo(), await newRegistry(), await testPeers()];
  // GNU tar's own formats have other fields than ours.
  const tree = (await (await loadLayers(repo, [layerOf('gnu')])).mount()).path;
  const foreign = ['gnu', 'posix'].map((format) =>
    run('tar', [`--format=${format}`, '--exclude=./lib/[0-9]*', '-C', tree, '-c', '.'], { encoding: 'buffer' }),
  );
  const versions = [[layerOf('podman')], [layerOf('podman', 3), ...foreign]];
  const { warnings, options } = collectWarnings();
  for (const [at, layers] of versions.entries())
    await push(repo, await loadLayers(repo, layers), `${host}/app:${at}`, { ...options, ...FORMS['zstd:chunked'] });
  expect(warnings).toEqual([]);

  const conf = join(peers.directory, 'storage.conf');
  writeFileSync(
    conf,
    '[storage]\ndriver = "overlay"\n[storage.options.pull_options]\nenable_partial_images = "true"\n',
  );
  const words = startPodman(peers).argv();
  const podman = peers.command('env', `CONTAINERS_STORAGE_CONF=${conf}`, ...words.slice(words.indexOf('podman')));
  const proxy = await counted(host);
  podman('pull', PLAIN, `${proxy.host}/app:0`);
  const before = await proxy.downloaded();
  podman('pull', PLAIN, `${proxy.host}/app:1`);
  const sizes = layersIn(skopeoOf(peers), `${host}/app:1`).map(({ size }) => size);
  expect((await proxy.downloaded()) - before).toBeLessThan(0.15 * sizes[0] + sizes[1] / 2);
  // This rebuilds each tar from our tar-split, and checks our CRCs.
  const saved = join(peers.directory, 'saved');
  podman('save', '--format=docker-dir', '--output', saved, `${proxy.host}/app:1`);
  for (const layer of versions[1]) expect(readFileSync(join(saved, sha256(layer).slice(7))).equals(layer)).toBe(true);
});

test("skopeo 1.18's zstd:chunked is pulled lazily, and its next version partially", async () => {
  const [host, peers] = [await newRegistry(), await testPeers()];
  const [skopeo, versions] = [skopeoOf(peers), [layerOf('skopeo'), layerOf('skopeo', 17)]];
  for (const [at, layer] of versions.entries()) {
    // With the zeros that GNU tar adds after the trailer.
    versions[at] = Buffer.concat([layer, Buffer.alloc(4096)]);
    const source = `docker-archive:${tempFile(await archive(dockerFiles({ layers: [versions[at]] })))}`;
    const flags = ['--dest-tls-verify=false', '--dest-compress-format=zstd:chunked', '--format=oci'];
    skopeo('copy', ...flags, source, `docker://${host}/app:${at}`);
  }
  const [repo, proxy] = [await pullLazily(`${host}/app:0`, [versions[0]]), await counted(host)];
  const { warnings, options } = collectWarnings();
  const image = await pull(repo, `${proxy.host}/app:1`, { ...options, partial: true });
  expect([warnings, (await image.layers())[0].digest]).toEqual([[], sha256(versions[1])]);
  expect(await proxy.downloaded()).toBeLessThan(0.15 * layersIn(skopeo, `${host}/app:1`)[0].size);
});

test('release 0.1 never misreads a repository with a lazy pull under way, and reads it whole afterwards', async () => {
  const layers = [withBallast(file('a', noise('a', 900_000))), tar(file('b', 'small'), NO_BALLAST)];
  const [held, repo] = [await heldImage(layers), await lazyRepo()];
  const old = await importRelease();
  const early = await old.Repository.open(repo.path, { sync: false });
  const borrower = await old.Repository.open(join(tempDir(), 'store'), {
    driver: 'erofs',
    additionalStores: [repo.path],
  });
  const image = await held.pull(repo);
  const box = await repo.containers.create(image);
  const codeOf = (promise) =>
    promise.then(
      () => 'it succeeded',
      ({ code }) => code,
    );

  await expect(old.Repository.open(repo.path)).rejects.toThrow('has format version 2');
  const before = listStore(repo).filter((path) => /^(layers|images|containers|lazy)/.test(path));
  // One that had it open already.
  const its = await early.images.get(image.id);
  const attempts = [
    () => its.mount(),
    () => early.containers.create(its),
    async () => (await early.containers.get(box.id)).mount(),
    () => old.save(early, its, join(tempDir(), 'saved.tar')),
    async () => old.load(early, await archive(dockerFiles({ layers: layers.slice(0, 1) }))),
    () => old.pull(early, held.name, LOCAL),
  ];
  for (const attempt of attempts) expect(await codeOf(attempt())).toBe('DAMAGED');
  expect(await borrower.images.list()).toEqual([]);
  expect((await old.gc(early)).layers).toEqual([]);
  const { removed, problems } = await old.check(early, { repair: true });
  expect([removed, problems.filter(({ resolved }) => resolved)]).toEqual([[], []]);
  expect(listStore(repo).filter((path) => /^(layers|images|containers|lazy)/.test(path))).toEqual(before);
  const expected = await ordinaryTree(layers);
  const mount = await image.mount();
  expect(await readTree(mount.path)).toEqual(expected);
  await mount.close();

  held.release();
  await finishPull(image);
  const late = await old.Repository.open(repo.path);
  expect((await old.check(late)).problems).toEqual([]);
  expect(snapshot((await (await late.containers.get(box.id)).mount()).path)).toEqual(expected);
});

// The flags that CI scripts pass, and where a result goes.
import { readFileSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { build, load, pruneImages, pull } from 'overmount';
import { expect, test } from 'vitest';
import { baseArchive, contextOf, FROM } from '../support/build.js';
import { command, launch } from '../support/cli.js';
import { fakeRegistry, LOCAL, refuse } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import { byKey, encrypted, newKey, requiring } from '../support/signing/sigstore.js';
import { fails, needs, run, tempDir, tempFile } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import { namesIn } from '../support/tar.js';
import { outline, treeOf } from '../support/tree.js';

needs('mount', 'runc', 'busybox');

const BY_PLATFORM = 'FROM scratch\nARG TARGETPLATFORM\nCOPY <<E /platform\n$TARGETPLATFORM\nE';

test('a command line of docker buildx works', async () => {
  const [cli, out, extra] = [command(), tempDir(), treeOf({ token: 'file', 'n/x': 'named' })];
  cli.ok('load', '-i', await baseArchive());
  const mounts = '--mount=type=secret,id=a --mount=type=secret,id=B --mount=from=n,target=/n';
  const context = contextOf(
    `${FROM}RUN ${mounts} cat /run/secrets/* /n/x > /1; grep db /etc/hosts >> /1\nFROM scratch\nCOPY --from=0 /1 /`,
  );
  const flags = `--load --rm --rm=false --progress=plain --network=default --secret id=a,src=${extra}/token --secret id=B
    --add-host db=[::2] --build-context n=${extra}/n --cache-from type=gha --cache-to type=local,dest=${out}/cache,mode=max -o ${out}/files`;
  const { status, stderr } = cli.attempt(['build', ...flags.split(/\s+/), context], {
    env: { ...process.env, B: 'variable' },
  });
  expect([status, stderr]).toEqual([0, expect.stringContaining('type=gha is ignored')]);
  expect(outline(join(out, 'files'))).toEqual({ 1: 'variablefilenamed::2\tdb\n' });
  const piped = cli.attempt(['build', '--progress=quiet', '-o', '-', '--pull', contextOf(BY_PLATFORM)], {
    encoding: 'buffer',
  });
  expect([await namesIn(piped.stdout), piped.stdout.length % 512, `${piped.stderr}`]).toEqual([['platform'], 0, '']);
});

test('several platforms give an index, in a registry and in an archive, and a folder each', async () => {
  const [cli, out, repo] = [command(), tempDir(), await openRepo()];
  const name = `${(await fakeRegistry()).host}/app:1`;
  const flags = `--platform linux/arm64/v8,linux/arm --platform linux/s390x --push --tls-verify=false -t ${name} -o type=oci,dest=${out}/oci.tar -o type=local,dest=${out}/files`;
  const { stdout, stderr } = await launch([...cli.argv, 'build', ...flags.split(' '), contextOf(BY_PLATFORM)]).ended;
  const ids = stdout.trim().split('\n');
  expect([ids.length, stderr]).toEqual([3, expect.stringMatching(/\[linux\/s390x 0\] STEP.*\nPushed \S+@sha256:/s)]);
  expect((await pull(repo, name, { ...LOCAL, platform: 'linux/arm/v7' })).id).toBe(ids[1]);
  expect((await load(repo, join(out, 'oci.tar'), { platform: 'linux/s390x' }))[0].id).toBe(ids[2]);
  expect(readFileSync(join(out, 'files/linux_arm64/platform'), 'utf8')).toBe('linux/arm64\n');
});

test('one platform is pushed to each name, and saved under them', { tags: ['slow'] }, async () => {
  const [cli, out, repo, { host }] = [command(), tempDir(), await openRepo(), await fakeRegistry()];
  const flags = `--tls-verify=false -t ${host}/app:1 -o type=registry,name=${host}/app:2 -o type=docker,dest=${out}/docker.tar`;
  const id = (await launch([...cli.argv, 'build', ...flags.split(' '), contextOf(BY_PLATFORM)]).ended).stdout.trim();
  const [loaded] = await load(repo, join(out, 'docker.tar'));
  expect([loaded.id, (await loaded.names.list()).length, (await pull(repo, `${host}/app:2`, LOCAL)).id]).toEqual([
    id,
    2,
    id,
  ]);
});

test("the keys of BuildKit's exporters apply", async () => {
  const [cli, out, registry] = [command(), tempDir(), await fakeRegistry()];
  const flags = `--platform arm64 --provenance=false --sbom false --attest type=sbom,disabled=true --metadata-file ${out}/meta.json
    -o type=image,name=${registry.app}:1,push=1,registry.insecure=true,oci-mediatypes=false,name-canonical=true,rewrite-timestamp=true
    -o type=oci,dest=${out}/layout,tar=false,compression=zstd,force-compression=true,source-date-epoch=1000
    -o TYPE=local,dest=${out}/files,platform-split=true,shiny=yes`;
  const { status, stderr } = await launch([...cli.argv, 'build', ...flags.split(/\s+/), contextOf(BY_PLATFORM)]).ended;
  expect([status, stderr.match(/\S+ is ignored/g)], stderr).toEqual([0, ['"shiny" is ignored']]);
  const read = (...names) => JSON.parse(readFileSync(join(out, ...names)));
  const manifest = read('layout/blobs', ...read('layout/index.json').manifests[0].digest.split(':'));
  expect(manifest.layers[0].mediaType).toMatch(/zstd$/);
  expect(JSON.parse(registry.manifests.get('1')).mediaType).toContain('vnd.docker');
  expect(registry.manifests.get(read('meta.json')['containerimage.digest'])).toEqual(registry.manifests.get('1'));
  expect(statSync(join(out, 'files/linux_arm64/platform')).mtimeMs).toBe(1_000_000);
});

test('push-by-digest sets no tag', { tags: ['slow'] }, async () => {
  const [cli, registry] = [command(), await fakeRegistry()];
  const output = `type=image,name=${registry.app},push=true,push-by-digest=true`;
  const { stderr } = await launch([...cli.argv, 'build', '--tls-verify=false', '-o', output, contextOf(BY_PLATFORM)])
    .ended;
  expect([...registry.manifests.keys()]).toEqual([/Pushed \S+@(sha256:\w+)\n/.exec(stderr)[1]]);
});

test.each(['linux/amd64', 'linux/amd64,linux/arm64'])(
  '--push signs as push does, and not the cache (%s)',
  async (platforms) => {
    const [cli, registry, key] = [command(), await fakeRegistry(), newKey()];
    const flags = `--tls-verify=false --platform ${platforms} -t ${registry.app}:1 --push --cache-to ${registry.app}:cache
    --sign-by-sigstore-private-key ${tempFile(encrypted(key, 'word'))} --sign-passphrase-file ${tempFile('word\n')}`;
    const { stdout, stderr } = await launch([...cli.argv, 'build', ...flags.split(/\s+/), contextOf(BY_PLATFORM)])
      .ended;
    const options = { ...LOCAL, platform: 'linux/amd64', policy: requiring(byKey(key)) };
    expect((await pull(await openRepo(), `${registry.app}:1`, options)).id, stderr).toBe(stdout.split('\n')[0]);
    const signatures = [...registry.manifests.keys()].filter((tag) => tag.endsWith('.sig'));
    expect(signatures).toHaveLength(platforms.includes(',') ? 3 : 1);
  },
);

test('a wrong key fails before the first step, and a key from a pipe signs every name', async () => {
  const [repo, registry, steps] = [await openRepo(), await fakeRegistry(), []];
  const [key, pipe] = [tempFile(encrypted(newKey(), 'word')), join(tempDir(), 'pipe')];
  const options = { ...LOCAL, context: contextOf(BY_PLATFORM), push: true, onStep: (step) => steps.push(step) };
  const attempt = (signBySigstorePrivateKey, signPassphrase) =>
    build(repo, {
      ...options,
      name: [`${registry.app}:1`, `${registry.app}:2`],
      signBySigstorePrivateKey,
      signPassphrase,
    });
  await expect(attempt(key, 'wrong')).rejects.toThrow('cannot sign with the key');
  await expect(attempt(pipe, 'word')).rejects.toThrow('cannot sign with the key');
  expect([steps, registry.log]).toEqual([[], []]);
  run('mkfifo', [pipe]);
  await Promise.all([attempt(pipe, 'word'), writeFile(pipe, readFileSync(key))]);
  const [, signatures] = [...registry.manifests].find(([tag]) => tag.endsWith('.sig'));
  expect(JSON.parse(signatures).layers).toHaveLength(2);
});

test('a build that fails or is aborted late leaves its names where they were, and no image', async () => {
  const [repo, registry] = [await openRepo(), await fakeRegistry()];
  const [old, fresh] = [`${registry.app}:old`, `${registry.app}:fresh`];
  const { image } = await build(repo, { context: contextOf('FROM scratch'), name: old });
  const attempt = (more) => build(repo, { ...LOCAL, context: contextOf(BY_PLATFORM), name: [old, fresh], ...more });
  const abort = new AbortController();
  registry.on(/^PUT .*manifests\/cache/, () => abort.abort());
  registry.on(/^PUT .*manifests\/old/, (_, response) => refuse(response, 403, 'DENIED'));
  const cacheTo = [{ reference: `${registry.app}:cache` }];
  await fails(attempt({ cacheTo, push: true, signal: abort.signal }), 'ABORTED');
  await fails(attempt({ push: true, platforms: ['amd64', 'arm64'] }), 'REGISTRY_REFUSED');
  await fails(attempt({ outputs: [{ type: 'oci-archive', destination: join(tempDir(), 'none/x') }] }), 'SYSTEM');
  expect([(await repo.images.list()).map(({ id }) => id), await image.names.list()]).toEqual([[image.id], [old]]);
});

test('a prune during the push takes nothing, even from a build without layers', async () => {
  const [repo, registry, removed] = [await openRepo(), await fakeRegistry(), []];
  registry.on(/^(HEAD|POST) .*blobs/, async (_request, _response, next) => {
    removed.push(...(await pruneImages(repo)).removed);
    return next();
  });
  const options = { ...LOCAL, context: contextOf('FROM scratch\nLABEL a=1'), layers: true, push: true };
  const { image, pushed } = await build(repo, { ...options, name: [`${registry.app}:1`, `${registry.app}:2`] });
  expect([image.layerId, pushed.length, removed]).toEqual([undefined, 2, []]);
  await image.remove();
});

test('--shm-size and --memory apply to RUN', { tags: ['slow'] }, async () => {
  const cli = command();
  cli.ok('load', '-i', await baseArchive());
  const attempt = (step, ...flags) => cli.attempt(['build', ...flags, contextOf(`${FROM}RUN ${step}`)]);
  expect(attempt('grep /dev/shm /proc/mounts', '--shm-size=1g').stderr).toContain('size=1048576k');
  expect(attempt('dd if=/dev/zero of=/dev/null bs=200M count=1', '-m', '32m').stderr).toContain(
    '33554432 bytes of memory',
  );
});

test('run --platform reads a platform as build does', { tags: ['slow'] }, () => {
  const cli = command();
  for (const platform of ['arm64', 'arm'])
    cli.ok('build', '-q', '--platform', platform, '-t', platform, contextOf(BY_PLATFORM));
  const isTaken = ([image, platform]) =>
    !cli.attempt(['run', '--rm', '--pull=never', '--platform', platform, image]).stderr.includes('pulling is off');
  const right = [
    ['arm64', 'arm64'],
    ['arm64', 'linux/aarch64/v8'],
    ['arm', 'linux/arm/v8'],
  ];
  const wrong = [
    ['arm64', 'amd64'],
    ['arm', 'linux/arm/v6'],
  ];
  expect([...right, ...wrong].filter(isTaken)).toEqual(right);
});

test('a result file that cannot be written stops the command before it names anything', { tags: ['slow'] }, () => {
  const cli = command();
  const { status, stderr } = cli.attempt([
    'build',
    '-t',
    'app',
    '--iidfile',
    join(tempDir(), 'none/id'),
    contextOf(BY_PLATFORM),
  ]);
  expect([status, stderr, cli.ok('images', '-q')]).toEqual([1, expect.stringContaining('cannot write'), '']);
});

testEach(
  [
    ['--push', 'needs a name'],
    ['--secret=id=a,value=hunter2', 'the keys id, type'],
    ['--add-host=db:127.0.0.1 other', 'an IP address'],
    ['--add-host=a b:127.0.0.1', "a host's name"],
    ['--output=type=zip,dest=x', '--output takes'],
    ['--cache-to=type=local,src=x', 'dest=DIRECTORY'],
    ['--build-context=x', 'NAME=SOURCE'],
    ['--provenance=true', 'can only be turned off'],
    ['--output=type=oci,dest=x,compression=estargz', 'gzip, zstd or uncompressed'],
    ['--sign-by=ann', 'add --push'],
    ['--cap-add=FLY', 'a capability such as'],
    ['--platform=fast', 'like "linux/amd64"'],
    ['--ulimit=nofile=1024', 'RUN ulimit'],
    ['--pull=sometimes', '--pull takes'],
  ],
  (flag) => tagIf(!flag.startsWith('--secret'), 'slow'),
)('%s is wrong usage', (flag, message) => {
  const { status, stderr } = command().attempt(['build', flag, contextOf('FROM scratch')]);
  expect([status, stderr, stderr.includes('hunter2')]).toEqual([2, expect.stringContaining(message), false]);
});

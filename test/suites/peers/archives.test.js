// Image archives, exchanged with the engines of today.
import { join } from 'node:path';
import { load, save } from 'overmount';
import { describe, expect, test } from 'vitest';
import { BASE, baseArchive, FROM, testBuilder } from '../../support/build.js';
import { openRepo } from '../../support/images.js';
import { startContainerd, startDocker, startPodman } from '../../support/peers/engines.js';
import { testPeers } from '../../support/peers/fixture.js';
import { needs, tempDir } from '../../support/system.js';
import { snapshot } from '../../support/tree.js';

needs('mount', 'busybox', 'runc');

const NAME = 'example.test/app:1';
const FORMATS = ['docker-archive', 'oci-archive'];

const likeDocker = (client) => ({
  version: () => client('--version'),
  load: (path) => client('load', '--input', path),
  idOf: (name) => client('image', 'inspect', '--format', '{{.Id}}', name).replace('sha256:', ''),
  save: (name, path) => client('save', '--output', path, name),
  run: (name, ...words) => client('run', '--rm', '--network=none', '--ulimit=nofile=1024', name, ...words),
});

const likeContainerd = (ctr) => ({
  version: () => ctr('--version'),
  load: (path) => ctr('images', 'import', path),
  idOf(name) {
    const [digest] = /sha256:\w{64}/.exec(ctr('images', 'list', `name==${name}`));
    return JSON.parse(ctr('content', 'get', digest)).config.digest.replace('sha256:', '');
  },
  save: (name, path) => ctr('images', 'export', path, name),
  run: (name, ...words) => ctr('run', '--rm', name, `test-${process.pid}`, ...words),
});

describe.each([
  // With its usual image store, Docker loads no archive that lacks manifest.json.
  ['Docker 26', /version 26\./, startDocker, likeDocker, ['docker-archive']],
  ['podman 5', /version 5\./, startPodman, likeDocker, FORMATS],
  ['containerd 1.7', / v?1\.7\./, startContainerd, likeContainerd, FORMATS],
])('%s', (_name, version, start, adapt, formats) => {
  test.each(formats)('runs our %s, and we load what it saves of it', async (format) => {
    const { repo, make } = await testBuilder();
    const steps = `${FROM}RUN echo hello > /etc/new && rm /etc/motd\nCOPY a /srv/`;
    const { image, tree } = await make(steps, { files: { a: 'a' }, layers: true });
    await image.names.add(NAME);
    const [ours, theirs] = [join(tempDir(), 'ours.tar'), join(tempDir(), 'theirs.tar')];
    await save(repo, NAME, ours, { format });

    const client = await start(await testPeers());
    const engine = adapt(client);
    expect(engine.version()).toMatch(version);
    engine.load(ours);
    expect(engine.idOf(NAME)).toBe(image.id);
    expect(engine.run(NAME, 'sh', '-c', '[ ! -e /etc/motd ] && cat /etc/new /srv/a')).toBe('hello\na');
    engine.save(NAME, theirs);
    await client.stop();

    const [back, ...others] = await load(await openRepo(), theirs);
    expect([back.id, await back.names.list(), others]).toEqual([image.id, [NAME], []]);
    expect(snapshot((await back.mount()).path)).toEqual(tree);
  });
});

test('we load an image that BuildKit built, with the ID that Docker gives it', async () => {
  const peers = await testPeers();
  const docker = await startDocker(peers);
  docker('load', '--input', await baseArchive());
  const words = ['docker', '--host', docker.address, 'buildx', 'build', '--network=none', '-t', NAME, '-'];
  peers.run(words, { input: `FROM ${BASE}\nRUN echo built > /etc/new && rm /etc/motd` });
  const path = join(tempDir(), 'theirs.tar');
  docker('save', '--output', path, NAME);

  const [image] = await load(await openRepo(), path);
  expect(image.id).toBe(likeDocker(docker).idOf(NAME));
  const names = Object.keys(snapshot((await image.mount()).path));
  expect([names.includes('etc/new'), names.includes('etc/motd')]).toEqual([true, false]);
});

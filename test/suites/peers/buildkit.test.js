// Each case is built by BuildKit and by us, with and without layers, and the trees and configs are compared.
// docs/containerfile.md lists the differences that are meant.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { check, load, Repository } from 'overmount';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { CASES } from '../../build/buildkit-cases.js';
import { BASE, baseArchive, contextOf } from '../../support/build.js';
import { command, launch } from '../../support/cli.js';
import { listen } from '../../support/fake-registry.js';
import { serveGit } from '../../support/git-server.js';
import { startDocker } from '../../support/peers/engines.js';
import { openPeers } from '../../support/peers/session.js';
import { needs, run, tempDir } from '../../support/system.js';
import { snapshot, treeOf } from '../../support/tree.js';

needs('mount', 'runc', 'busybox', 'git', 'ssh-agent');

let [home, peers, docker] = [];

// With containerd's image store, since with its own Docker treats --link as an ordinary copy.
beforeAll(async () => {
  home = mkdtempSync(join(tmpdir(), 'overmount-buildkit-'));
  writeFileSync(join(home, 'daemon.json'), JSON.stringify({ features: { 'containerd-snapshotter': true } }));
  peers = await openPeers(home);
  docker = await startDocker(peers, { flags: ['--config-file', join(home, 'daemon.json')] });
}, 180_000);

afterAll(async () => {
  await docker?.stop();
  await peers?.close();
  rmSync(home, { recursive: true, force: true });
}, 180_000);

/** BuildKit leaves these mount points behind, empty. */
const LEFT_BEHIND = /^(dev|proc|sys|dev\/pipes|run|run\/buildkit|run\/secrets)$/;
const isEmpty = (value) => value === null || (typeof value === 'object' && Object.keys(value).length === 0);

async function comparable(image) {
  const { config, os, architecture, variant, author } = JSON.parse(await image.rawConfig());
  const { ArgsEscaped: _forWindows, ...own } = config;
  const mount = await image.mount();
  const { '.': _root, ...tree } = snapshot(mount.path, ['mtime']);
  await mount.close();
  return {
    config: Object.fromEntries(Object.entries(own).filter(([, value]) => !isEmpty(value))),
    about: { os, architecture, variant, author },
    tree: Object.fromEntries(Object.entries(tree).filter(([path]) => !LEFT_BEHIND.test(path))),
  };
}

async function flagsOf({ args = {}, labels = {}, target, flags = [], extra = {}, served, key, git }) {
  const [directory, remote] = [treeOf(extra), git && (await serveGit()).url];
  if (key) run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', join(directory, 'key')]);
  const URL = served && `http://${await listen(createServer(({ url }, response) => response.end(served[url])))}`;
  const pairs = (flag, values) => Object.entries(values).flatMap((pair) => (pair[1] ? [flag, pair.join('=')] : []));
  return [
    ...pairs('--build-arg', { ...args, URL, GIT: remote }),
    ...pairs('--label', labels),
    ...(target ? ['--target', target] : []),
    ...flags.map((flag) => flag.replace('$DIR', directory).replace('$GIT', remote)),
  ];
}

test.each(Object.entries(CASES))('%s', async (_name, { text, files, fails, warns, ...rest }) => {
  const [context, archive, cli] = [contextOf(text, files), join(tempDir(), 'theirs.tar'), command()];
  const base = await baseArchive();
  if (!docker('images', '--quiet', BASE)) docker('load', '--input', base);
  const flags = [
    'build',
    '--network=none',
    '--no-cache',
    '-f',
    join(context, 'Containerfile'),
    ...(await flagsOf(rest)),
  ];
  const theirs = await launch(docker.argv(...flags, '--provenance=false', '-o', `type=docker,dest=${archive}`, context))
    .ended;
  expect(theirs.status === 0, theirs.stderr).toBe(!fails && !warns);

  const repo = await Repository.open(cli.root);
  await load(repo, base);
  const expected = fails || warns ? undefined : await comparable((await load(repo, archive))[0]);
  for (const layers of ['--layers=false', '--layers=true']) {
    const env = { ...process.env, LANG: 'C.UTF-8' };
    const { status, stdout, stderr } = await launch([...cli.argv, ...flags, '--pull=never', layers, context], { env })
      .ended;
    expect([status, stderr]).toEqual(
      fails ? [1, expect.stringContaining(fails)] : [0, expect.stringContaining(warns ?? '')],
    );
    if (expected) expect(await comparable(await repo.images.get(stdout.trim())), layers).toEqual(expected);
  }
  expect((await check(repo)).problems).toEqual([]);
  await repo.close();
});

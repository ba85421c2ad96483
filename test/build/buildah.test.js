// Each case is built by both, and the trees and configs compared. Where buildah and BuildKit differ we follow BuildKit,
// so those cases are in test/suites/peers/buildkit.test.js.

import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect } from 'vitest';
import { baseArchive, contextOf, testBuilder } from '../support/build.js';
import { launch, podman } from '../support/cli.js';
import { listen } from '../support/fake-registry.js';
import { needs, run, tempDir } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import { snapshot } from '../support/tree.js';
import { CASES } from './cases.js';

needs('mount', 'buildah', 'podman', 'runc', 'busybox');

/** What buildah's RUN leaves behind. test/build/steps/run.test.js checks that ours leaves none. */
const MOUNT_POINTS = /^(dev|proc|sys|run|run\/.containerenv|etc\/(hosts|hostname|resolv.conf))$/;
const isEmpty = (value) =>
  value === null || value === false || (Object.keys(value).length === 0 && typeof value !== 'number' && value !== true);

function comparable({ config, rootfs, history, os, architecture, author = '' }, tree) {
  const { Hostname, Image, ...own } = structuredClone(config);
  // As BuildKit does, we spell out the default for an image from scratch.
  if (own.WorkingDir === '/') delete own.WorkingDir;
  delete own.Labels?.['io.buildah.version'];
  return {
    config: Object.fromEntries(Object.entries(own).filter(([, value]) => !isEmpty(value))),
    about: {
      os,
      architecture,
      author,
      layers: rootfs.diff_ids.length,
      described: history.filter((step) => !step.empty_layer).length,
    },
    // podman gives the root a mode of its own.
    tree: Object.fromEntries(
      Object.entries(tree).flatMap(([path, { mtime, ...rest }]) =>
        path === '.' || MOUNT_POINTS.test(path) ? [] : [[path, rest]],
      ),
    ),
  };
}

const serve = async (files) => `http://${await listen(createServer(({ url }, response) => response.end(files[url])))}`;

async function buildah(context, file, { args = {}, labels = {}, target, layers }) {
  const peer = podman();
  const program = [
    'buildah',
    '--root',
    peer.root,
    '--runroot',
    join(peer.root, '../run'),
    '--storage-driver',
    'overlay',
  ];
  const call = (...words) => run(program[0], [...program.slice(1), ...words]).trim();
  call('pull', '-q', `docker-archive:${await baseArchive()}`);
  const pairs = (flag, values) => Object.entries(values).map((pair) => `${flag}=${pair.join('=')}`);
  const flags = [
    '--isolation=chroot',
    '--format=docker',
    '--pull-never',
    '--http-proxy=false',
    `--layers=${!!layers}`,
    ...(target ? [`--target=${target}`] : []),
  ];
  const argv = [
    ...program,
    'build',
    ...flags,
    ...pairs('--build-arg', args),
    ...pairs('--label', labels),
    '-f',
    file,
    '-t',
    'result',
    context,
  ];
  const { status, stdout, stderr } = await launch(argv).ended;
  expect(status, stdout + stderr).toBe(0);
  const document = JSON.parse(JSON.parse(call('inspect', '--type=image', 'result')).Config);
  return comparable(document, snapshot(peer('image', 'mount', 'result')));
}

const QUICK = ['RUN in both forms', 'COPY of files', 'two stages, in layers'];

testEach(Object.entries(CASES), (name) => tagIf(!QUICK.includes(name), 'slow'))(
  '%s',
  async (_name, { text, theirs = text, files, served, ...options }) => {
    if (served) options.args = { URL: await serve(served) };
    const [context, file] = [contextOf(text, files), join(tempDir(), 'Theirs')];
    writeFileSync(file, theirs);
    const { document, tree } = await (await testBuilder()).make(text, { context, ...options });
    expect(comparable(document, tree)).toEqual(await buildah(context, file, options));
  },
);

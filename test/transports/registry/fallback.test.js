// Where a pull goes next when a place fails. Each case runs on the library and on the command, which is bundled apart.
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pull, readRegistriesConfig } from 'overmount';
import { describe, expect, test } from 'vitest';
import { launch, MAIN } from '../../support/cli.js';
import { newDisk } from '../../support/disk.js';
import { answer, fakeRegistry, LOCAL, publishIndex, refuse } from '../../support/fake-registry.js';
import { openRepoAt } from '../../support/images.js';
import { needs, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

/** Each gives the message of the failure, or undefined. */
const CLIENTS = {
  async library(repo, name, conf, { certDir } = {}) {
    const registriesConfig = await readRegistriesConfig({ file: conf });
    return pull(repo, name, { ...LOCAL, attempts: 1, shortNames: true, registriesConfig, certDir }).then(
      () => undefined,
      (error) => error.message,
    );
  },
  async command(repo, name, conf, { certDir } = {}) {
    const flags = ['--tls-verify=false', '--retry=0', '--short-names', '--registries-conf', conf];
    if (certDir) flags.push('--cert-dir', certDir);
    const { status, stderr } = await launch([process.execPath, MAIN, '--root', repo.path, 'pull', ...flags, name])
      .ended;
    return status === 0 ? undefined : stderr;
  },
};

const mirrored = (registry, ...mirrors) =>
  `[[registry]]\nlocation = "${registry.host}"\nmirror = [${mirrors.map(({ host }) => `{ location = "${host}" }`)}]\n`;
const namesIn = async (repo) => (await Promise.all((await repo.images.list()).map(({ names }) => names.list()))).flat();

describe.each(Object.keys(CLIENTS))('the %s', (client) => {
  /** Two search registries, of which the second has an image of its own under the name. */
  async function setUp(directory = tempDir()) {
    const [first, second, mirror] = [await fakeRegistry(), await fakeRegistry(), await fakeRegistry()];
    second.image('1', [tar(file('f', 'another image'))]);
    const repo = await openRepoAt(join(directory, 'store'), { driver: 'virtual' });
    const search = `unqualified-search-registries = ["${first.host}", "${second.host}"]\n`;
    const attempt = ({ rules = '', name = 'app:1', ...options } = {}) =>
      CLIENTS[client](repo, name, tempFile(search + rules), options);
    return { first, second, mirror, repo, attempt };
  }

  test('passes over mirrors that lack the image, fail, or send a wrong layer', async () => {
    const { first, mirror, repo, attempt } = await setUp();
    const [failing, lying] = [await fakeRegistry(), await fakeRegistry()];
    for (const registry of [first, lying]) registry.image('1', [tar(file('f', 'wanted'))]);
    failing.on(/./, (_, response) => refuse(response, 503, 'UNAVAILABLE'));
    const { blobs } = lying.image('1', [tar(file('f', 'wanted'))]);
    lying.on(sha256(blobs[0]), (_, response) => answer(response, 200, Buffer.alloc(blobs[0].length)));
    expect(await attempt({ rules: mirrored(first, mirror, failing, lying) })).toBeUndefined();
    expect(await namesIn(repo)).toEqual([`${first.app}:1`]);
    expect([mirror, failing, lying].map(({ log }) => log.length > 0)).toEqual([true, true, true]);
  });

  test.each([
    ['lacks the name', () => {}],
    ['has it for another platform only', (first) => publishIndex(first, '1', ['s390x'])],
  ])('searches on from a registry that %s', async (_, prepare) => {
    const { first, second, repo, attempt } = await setUp();
    prepare(first);
    expect(await attempt()).toBeUndefined();
    expect(await namesIn(repo)).toEqual([`${second.app}:1`]);
  });

  test('does not search on from a registry that has the image, but cannot deliver it', async () => {
    const { first, second, repo, attempt } = await setUp();
    first.blobs.delete(sha256(first.image('1', [tar(file('f', 'wanted'))]).blobs[0]));
    expect(await attempt()).toMatch(/BLOB_UNKNOWN/);
    expect([second.log, await namesIn(repo)]).toEqual([[], []]);
  });

  test('does not search on when its own certificates cannot be used', async () => {
    const { attempt } = await setUp();
    const certDir = join(tempDir(), 'certs');
    mkdirSync(certDir);
    writeFileSync(join(certDir, 'client.cert'), 'junk');
    const message = await attempt({ certDir });
    expect(message).toMatch(/is not a certificate/);
    expect(message).not.toMatch(/no source has/);
  });

  describe('on a full disk', () => {
    needs('mount');
    test('asks neither the next search registry, nor the registry behind a mirror', async () => {
      const { first, second, mirror, repo, attempt } = await setUp(newDisk('tmpfs').path);
      const layer = tar(file('f', randomBytes(25 * 2 ** 20)));
      mirror.image('1', [layer], { blobs: [layer], layerType: 'layer.v1.tar' });
      expect(await attempt({ rules: mirrored(first, mirror) })).toMatch(/no space left/);
      expect([first.log, second.log, await namesIn(repo)]).toEqual([[], [], []]);
    });
  });
});

// What a copy or a push leaves when it is killed, is aborted or fails.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyImage, pull, push, pushIndex, save } from 'overmount';
import { expect, test } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { collectWarnings, cutShort, fakeRegistry, LOCAL, refuse } from '../../support/fake-registry.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { encrypted, newKey } from '../../support/signing/sigstore.js';
import { fails, tempDir, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

const layers = [tar(file('a', randomBytes(200_000)))];
const temporaryIn = (directory) =>
  readdirSync(directory, { recursive: true }).filter((path) => path.includes('overmount-'));

/** Starts the command, and returns once it is stalled in the middle of the layer. */
async function stalledCopy(destination, ...flags) {
  const [from, scratch] = [await fakeRegistry(), tempDir()];
  const [blob] = from.image('latest', layers).blobs;
  from.on(sha256(blob), (_, response) => cutShort(response, blob, 100_000, { stall: true }), 1);
  const argv = [...command().argv, 'copy', '--tls-verify=false', ...flags, `docker://${from.app}`, destination];
  const child = launch(argv, { env: { ...process.env, TMPDIR: scratch } });
  await expect.poll(() => from.requests(sha256(blob)).length, { timeout: 60_000 }).toBe(1);
  const kill = () => child.kill('SIGKILL') && child.ended;
  return { scratch, kill, copy: (to) => copyImage(`docker://${from.app}`, to, LOCAL) };
}

test('the next copy into a layout removes what a killed one has left', async () => {
  const directory = tempDir();
  const { kill, copy } = await stalledCopy(`oci:${directory}`);
  await kill();
  expect(temporaryIn(directory)).toHaveLength(1);
  // As one that was killed while it wrote the first index.json.
  writeFileSync(join(directory, '.overmount-0123456789abcdef'), '');
  await copy(`oci:${directory}`);
  expect(temporaryIn(directory)).toEqual([]);
});

test("the next archive in a directory removes a killed writer's file, and no live writer's", async () => {
  const directory = tempDir();
  const { kill, copy } = await stalledCopy(`oci-archive:${directory}/a.tar`);
  await copy(`oci-archive:${directory}/b.tar`);
  expect(temporaryIn(directory)).toHaveLength(1);
  await kill();
  const repo = await openRepo({ driver: 'virtual' });
  await save(repo, await loadLayers(repo, layers), join(directory, 'c.tar'));
  expect(readdirSync(directory)).toEqual(['b.tar', 'c.tar']);
});

test('a copy into a layout spares the file of a live writer that takes no lock', async () => {
  const directory = tempDir();
  const { kill, copy } = await stalledCopy(`oci-archive:${directory}/a.tar`);
  await copy(`oci:${directory}`);
  expect(temporaryIn(directory)).toHaveLength(1);
  await kill();
});

test('a directory that is refused as a layout keeps its temporary files', async () => {
  const [from, directory] = [await fakeRegistry(), tempDir()];
  from.image('latest', layers);
  const names = ['.overmount-0123456789abcdef-00000000-1', 'notes'];
  for (const name of names) writeFileSync(join(directory, name), '');
  await fails(copyImage(`docker://${from.app}`, `oci:${directory}`, LOCAL), 'INVALID_ARCHIVE', 'notes');
  expect(readdirSync(directory)).toEqual(names);
});

test("another host's temporary file is removed only after a day without a write", async () => {
  const [directory, repo] = [tempDir(), await openRepo({ driver: 'virtual' })];
  const [fresh, old] = ['a', 'b'].map((digit) => `.overmount-${digit.repeat(16)}-00000000-4194305`);
  for (const name of [fresh, old, '.overmount-notes']) writeFileSync(join(directory, name), '');
  for (const name of [old, '.overmount-notes']) utimesSync(join(directory, name), 0, 0);
  await save(repo, await loadLayers(repo, layers), join(directory, 'out.tar'));
  expect(readdirSync(directory)).toEqual([fresh, '.overmount-notes', 'out.tar']);
});

test('a copy that is killed while it recompresses leaves nothing in TMPDIR', async () => {
  const directory = tempDir();
  const { scratch, kill } = await stalledCopy(`oci:${directory}/out`, '--dest-compress-format=zstd');
  await kill();
  expect([readdirSync(scratch), readdirSync(directory)]).toEqual([[], []]);
});

test('a failure or an abort while signing leaves no tag', async () => {
  const [from, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  from.image('latest', layers);
  const image = await pull(repo, from.app, LOCAL);
  const signing = { ...LOCAL, signBySigstorePrivateKey: tempFile(encrypted(newKey(), '')) };
  for (const send of [
    (to, options) => push(repo, image, to.app, options),
    (to, options) => pushIndex(repo, [image], to.app, options),
    (to, options) => copyImage(`docker://${from.app}`, `docker://${to.app}`, options),
  ]) {
    const [to, abort] = [await fakeRegistry(), new AbortController()];
    to.on(/^PUT .*\.sig/, (_, response) => refuse(response, 403, 'DENIED'), 1).on(/^PUT .*\.sig/, () => abort.abort());
    await fails(send(to, signing), 'REGISTRY_REFUSED', 'its tag is unchanged');
    await fails(send(to, { ...signing, signal: abort.signal }), 'ABORTED');
    expect(to.manifests.has('latest')).toBe(false);
  }
});

test("a manifest that lacks the destination's digest is neither sent nor signed", async () => {
  const [from, to, repo] = [await fakeRegistry(), await fakeRegistry(), await openRepo({ driver: 'virtual' })];
  from.image('latest', layers);
  const signing = { ...LOCAL, signBySigstorePrivateKey: tempFile(encrypted(newKey(), '')) };
  const pinned = `${to.app}@${sha256('the manifest that was reviewed')}`;
  await fails(copyImage(`docker://${from.app}`, `docker://${pinned}`, signing), 'DIGEST_MISMATCH');
  await fails(push(repo, await pull(repo, from.app, LOCAL), pinned, signing), 'DIGEST_MISMATCH');
  expect([...to.manifests.keys()]).toEqual([]);
});

test('a push that has written its tag succeeds, with a warning, if the repository cannot record it', async () => {
  const [to, repo, { warnings, options }] = [
    await fakeRegistry(),
    await openRepo({ driver: 'virtual' }),
    collectWarnings(),
  ];
  const image = await loadLayers(repo, layers);
  const origins = join(repo.path, 'images', image.id, 'origins.json');
  to.on('PUT .*manifests', (_, __, next) => next(mkdirSync(join(origins, 'in the way'), { recursive: true })));
  expect((await push(repo, image, to.app, options)).digest).toBe(sha256(to.manifests.get('latest')));
  expect(warnings).toEqual([expect.stringContaining('could not record')]);
});

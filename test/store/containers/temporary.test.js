import * as fs from 'node:fs';
import { join } from 'node:path';
import { gc, Repository, status } from 'overmount';
import { expect, test, vi } from 'vitest';
import { onOverlayfs } from '../../support/disk.js';
import { loadLayers, openRepo } from '../../support/images.js';
import { expectIdle } from '../../support/state.js';
import { mountsUnder, needs, runScript, tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

needs('mount');

const base = tar(file('motd', 'hi'));
const idsIn = async (repo) => (await repo.containers.list()).map(({ id }) => id).sort();

test('a temporary container goes when it, or its repository, is disposed of, and no other does', async () => {
  const repo = await openRepo();
  const image = await loadLayers(repo, [base]);
  const [lasting, first] = [
    await repo.containers.create(image),
    await repo.containers.create(image, { temporary: true }),
  ];
  const [second, kept] = [await first.fork(), await first.fork({ temporary: false })];
  const busy = fs.openSync(join((await first.mount()).path, 'motd'));
  await second.mount({ persistent: true });
  const other = await Repository.open(repo.path);
  expect((await gc(other)).containers).toBeUndefined();
  for (const each of [first, first, lasting]) await each[Symbol.asyncDispose]();
  fs.closeSync(busy);
  expect(await idsIn(other)).toEqual([lasting.id, second.id, kept.id].sort());
  await repo.close();
  await second[Symbol.asyncDispose]();
  expect(await idsIn(other)).toEqual([lasting.id, kept.id].sort());
  await expectIdle(other);
});

test("gc removes a dead process's temporary containers and repositories, with their mounts", async () => {
  const [repo, temporary] = [await openRepo(), tempDir()];
  await loadLayers(repo, [base], ['base:1']);
  vi.stubEnv('TMPDIR', temporary);
  const alive = await Repository.temporary();
  const id = runScript(
    `import { Repository } from 'overmount';
    const box = await (await Repository.open(${JSON.stringify(repo.path)})).containers.create('base:1', { temporary: true });
    const own = await Repository.temporary();
    globalThis.kept = [await box.mount(), await (await own.createLayer()).mount({ persistent: true })];
    process.stdout.write(box.id, () => process.exit());`,
  );
  expect(fs.readdirSync(temporary)).toHaveLength(2);
  const result = await gc(repo).finally(() => vi.unstubAllEnvs());
  expect(result).toMatchObject({ containers: [id], repositories: [expect.any(String)], errors: [] });
  expect([fs.existsSync(alive.path), mountsUnder(temporary), await idsIn(repo)]).toEqual([true, [], []]);
  await alive.close();
  expect(fs.readdirSync(temporary)).toEqual([]);
  await expectIdle(repo);
});

test('on overlayfs, a temporary repository gets a kernel overlay on a bounded tmpfs, and goes even if it is busy', async () => {
  const parent = onOverlayfs();
  const repo = await Repository.temporary({ directory: parent, tmpfsSize: 2 ** 22 });
  expect(await status(repo)).toMatchObject({ driver: 'overlay', filesystem: 'tmpfs' });
  const { path } = await (await repo.containers.create(await loadLayers(repo, [base]))).mount();
  expect(() => fs.writeFileSync(join(path, 'big'), Buffer.alloc(2 ** 23))).toThrow('ENOSPC');
  const busy = fs.openSync(join(path, 'motd'));
  await repo.close();
  await repo.close();
  fs.closeSync(busy);
  expect([fs.readdirSync(parent), mountsUnder(parent)]).toEqual([[], [parent]]);
});

test('a fallback on vfs says why, then and later, and to the process if nobody listens', async () => {
  const [parent, warnings] = [onOverlayfs(), []];
  const options = { directory: parent, tmpfsSize: 0, preferredDrivers: ['overlay', 'vfs'] };
  const repo = await Repository.temporary({ ...options, onWarning: (message) => warnings.push(message) });
  expect(warnings).toEqual([expect.stringMatching(/falls back on vfs.*not overlay: .* lies on overlayfs/)]);
  expect((await status(await Repository.open(repo.path))).fallback).toMatch(/^not overlay: .* lies on overlayfs/);
  const emitted = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  await (await Repository.temporary(options)).close();
  await (await Repository.temporary({ directory: parent, driver: 'vfs' })).close();
  expect(emitted.mock.calls).toEqual([[expect.stringContaining('falls back on vfs'), 'OvermountWarning']]);
  emitted.mockRestore();
  await repo.close();
});

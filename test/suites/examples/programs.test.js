import { once } from 'node:events';
import * as fs from 'node:fs';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { push } from 'overmount';
import { removeTestImages } from 'overmount/testing';
import { afterAll, describe, expect, test } from 'vitest';
import { extractUpload } from '../../../examples/extract-upload.js';
import { testWithRootfs } from '../../../examples/fresh-rootfs.js';
import { baseArchive } from '../../support/build.js';
import { launch } from '../../support/cli.js';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { archive, dockerFiles, loadLayers, openRepo } from '../../support/images.js';
import { fails, guarded, mountsUnder, needs, PROJECT, run, tempDir } from '../../support/system.js';
import { dir, file, sparse, symlink, tar } from '../../support/tar.js';
import { filesIn } from '../../support/tree.js';

const base = tar(dir('etc'), file('etc/motd', 'hello'));
const image = await archive(dockerFiles({ layers: [base], tags: ['example.test/app:1'] }));

test('extract-upload keeps plain files, and leaves nothing of an upload that it refuses', async () => {
  const place = tempDir();
  const good = gzipSync(tar(file('a/b', 'b', { mode: 0o4777 }), symlink('out', '/etc')));
  expect(await extractUpload(Readable.from([good]), join(place, 'good/'))).toEqual(['out']);
  const holes = tar(sparse('huge', 2 ** 40, [[0, 'x']]));
  await expect(extractUpload(Readable.from([holes]), join(place, 'huge'))).rejects.toThrow('too large');
  await fails(extractUpload(Readable.from([tar(file('a'), file('../x'))]), join(place, 'bad')), 'UNSAFE_PATH');
  expect([fs.readdirSync(place), filesIn(place)]).toEqual([['good'], { 'good/a/b': 'b' }]);
  expect(fs.statSync(join(place, 'good/a/b')).mode & 0o7777).toBe(0o644);
});

describe('as root', () => {
  needs('mount');

  test('`npm start` shows round-trip, which comes full circle', () => {
    expect(run(process.execPath, [join(PROJECT, 'scripts/start.js')])).toMatch(/same digest: true\n$/);
  });

  test('pull-service pulls, mounts and discards, and unmounts when it is stopped', async () => {
    const [registry, source, place] = [await fakeRegistry(), await openRepo(), tempDir()];
    await push(source, await loadLayers(source, [base]), registry.app, LOCAL);
    const socketPath = join(place, 'socket');
    const argv = [process.execPath, join(PROJECT, 'examples/pull-service.js'), join(place, 'store'), socketPath];
    const start = async () => {
      const child = launch(argv, { env: { PATH: process.env.PATH, HOME: place, TLS_VERIFY: 'false' } });
      await once(child.stdout, 'data');
      return child;
    };
    const ask = async (method, query) =>
      json((await once(request({ socketPath, method, path: `/?${query}`, agent: false }).end(), 'response'))[0]);

    const killed = await start();
    await ask('POST', `image=${registry.app}`);
    killed.kill('SIGKILL');
    await killed.ended;
    const service = await start();
    expect([mountsUnder(place), fs.readdirSync(join(place, 'store/containers'))]).toEqual([[], []]);
    expect(await ask('DELETE', 'id=%00')).toHaveProperty('message');
    const [one, two] = await Promise.all([1, 2].map(() => ask('POST', `image=${registry.app}`)));
    expect([filesIn(one.path), fs.statSync(socketPath).mode & 0o077]).toEqual([{ 'etc/motd': 'hello' }, 0]);
    expect(await ask('POST', `image=${registry.app}:absent`)).toMatchObject({ code: 'REGISTRY_REFUSED' });
    expect([await ask('DELETE', `id=${one.id}`), mountsUnder(place)]).toEqual([{}, guarded(two.path)]);
    service.kill('SIGTERM');
    expect([(await service.ended).status, mountsUnder(place)]).toEqual([0, []]);
  });

  describe('job-runner', () => {
    needs('runc', 'busybox');

    test('reports each job, keeps its files, and leaves no container', async () => {
      const [store, results] = [join(tempDir(), 'store'), tempDir()];
      const jobs = [
        { name: 'good', argv: ['sh', '-c', 'cat > kept; touch /elsewhere; ln -s /etc link; echo hi'], input: 'in' },
        { name: 'slow', argv: ['sleep', '99'], timeout: 100 },
        { name: 'typo', argv: ['absent'] },
        { name: '../out' },
      ];
      const argv = [join(PROJECT, 'examples/job-runner.js'), store, await baseArchive(), results];
      const input = `\ufeff${jobs.map((job) => JSON.stringify(job)).join('\r\n')}`;
      const reports = run(process.execPath, argv, { input }).trim().split('\n');
      expect(
        Object.fromEntries(reports.map((line) => JSON.parse(line)).map((each) => [each.name, each])),
      ).toMatchObject({
        good: { exitCode: 0, stdout: 'hi\n' },
        slow: { timedOut: true },
        typo: { error: { code: 'START_FAILED' } },
        '../out': { error: { message: 'a job needs a plain name' } },
      });
      const left = [fs.readdirSync(join(results, 'good/out')), fs.readdirSync(join(store, 'containers'))];
      expect([filesIn(results), ...left]).toEqual([{ 'good/out/kept': 'in' }, ['kept'], []]);
    });
  });

  describe('fresh-rootfs', () => {
    const place = fs.mkdtempSync(join(tmpdir(), 'overmount-test-'));
    const [path, directory] = [join(place, 'image.tar'), join(place, 'images')];
    fs.writeFileSync(path, image);
    afterAll(async () => {
      await removeTestImages({ directory });
      fs.rmSync(place, { recursive: true });
    });

    testWithRootfs({ archive: path }, { directory }).for([1, 2])(
      'gives test %i the image as it came',
      (_, { rootfs }) => {
        expect(filesIn(rootfs)).toEqual({ 'etc/motd': 'hello' });
        fs.writeFileSync(join(rootfs, 'etc/motd'), 'changed');
      },
    );
  });
});

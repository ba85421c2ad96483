import * as fs from 'node:fs';
import { join } from 'node:path';
import { Repository } from 'overmount';
import { removeTestImages, testImage } from 'overmount/testing';
import { expect, test } from 'vitest';
import { baseArchive, contextOf, FROM } from '../support/build.js';
import { onOverlayfs } from '../support/disk.js';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { archive, dockerFiles } from '../support/images.js';
import { fails, mountsUnder, needs, PROJECT, run, tempDir, tempFile } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';
import { file, tar } from '../support/tar.js';
import { filesIn, treeOf } from '../support/tree.js';

needs('mount', 'runc', 'busybox');

const RUNNERS = {
  'node:test': ['--test', '--test-concurrency=3'],
  vitest: [join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', '--maxWorkers=3', '--testTimeout=120000'],
};

const filesOf = async (container) => filesIn((await container.mount()).path);

testEach(Object.keys(RUNNERS), (runner) => tagIf(runner === 'node:test', 'slow'))(
  'under %s, workers share one build, and each test gets a fresh container',
  async (runner) => {
    const context = contextOf(`${FROM}RUN cat /proc/sys/kernel/random/uuid > /id`);
    const [directory, report] = [join(onOverlayfs(), 'images'), tempFile('')];
    const source = `
    import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
    import { test } from '${runner}';
    import { testImage } from 'overmount/testing';
    const base = testImage({ archive: ${JSON.stringify(await baseArchive())} });
    const app = testImage({ context: ${JSON.stringify(context)}, pull: 'never', network: 'none' });
    for (const name of ['first', 'second']) {
      test(name, async (t) => {
        await base.prepare();
        const { path } = await (await app.container(t)).mount();
        writeFileSync(path + '/mine', '', { flag: 'wx' });
        appendFileSync(${JSON.stringify(report)}, readFileSync(path + '/id'));
      });
    }`;
    const cwd = treeOf({
      ...Object.fromEntries(['a', 'b', 'c'].map((name) => [`${name}.test.mjs`, source])),
      'node_modules/overmount': `-> ${PROJECT}`,
      'node_modules/vitest': `-> ${join(PROJECT, 'node_modules/vitest')}`,
      // A linked package would be taken for the project's own source.
      'vitest.config.mjs': 'export default { test: { server: { deps: { external: [/dist/] } } } };',
    });
    const env = { PATH: process.env.PATH, HOME: tempDir(), OVERMOUNT_TEST_ROOT: directory };
    run(process.execPath, RUNNERS[runner], { cwd, env });

    const ids = fs.readFileSync(report, 'utf8').trim().split('\n');
    expect([ids.length, new Set(ids).size]).toEqual([6, 1]);
    const repo = await Repository.open(join(directory, 'store'));
    expect([repo.driver, await repo.containers.list(), mountsUnder(directory)]).toEqual(['overlay', [], [repo.path]]);
    await removeTestImages({ directory });
    expect([fs.existsSync(directory), mountsUnder(directory)]).toEqual([false, []]);
  },
);

test('an archive is read once, and again when it changes, which removes its old image', async () => {
  const [path, directory] = [tempFile(tar(file('version', '1'))), tempDir()];
  const reads = [];
  const source = { archive: path, onProgress: (progress) => reads.push(progress) };
  const first = testImage(source, { directory });
  expect(await filesOf(await first.container())).toEqual({ version: '1' });
  await first.removeContainers();
  const count = reads.length;
  const { id } = await testImage(source, { directory }).prepare();
  expect([count > 0, reads.length]).toEqual([true, count]);
  fs.writeFileSync(path, tar(file('version', '2')));
  expect(await filesOf(await testImage(source, { directory }).container())).toEqual({ version: '2' });
  expect(await (await Repository.open(join(directory, 'store'))).images.find(id)).toBeUndefined();
  await removeTestImages({ directory });
});

test('an image is pulled once, unless it is always to be pulled', async () => {
  const [registry, directory] = [await fakeRegistry(), tempDir()];
  const publish = (text) => registry.publish('1', (layout) => layout.image({ layers: [tar(file('version', text))] }));
  const files = async (pull) =>
    filesOf(await testImage({ reference: `${registry.app}:1`, pull, ...LOCAL }, { directory }).container());
  publish('old');
  expect(await files()).toEqual({ version: 'old' });
  publish('new');
  expect([await files(), await files('always')]).toEqual([{ version: 'old' }, { version: 'new' }]);
  await removeTestImages({ directory });
});

test('a doubtful source or directory is refused', async () => {
  const images = ['a', 'b'].map((name) => ({ layers: [tar(file(name, name))], tags: [`${name}:1`] }));
  const [both, directory] = [tempFile(await archive(dockerFiles(...images))), tempDir()];
  expect(() => testImage({ archive: both, reference: 'a:1' })).toThrow('one of archive, reference and context');
  await fails(testImage({ archive: both }, { directory }).prepare(), 'AMBIGUOUS', 'has 2 images');
  expect(await filesOf(await testImage({ archive: both, image: 'b:1' }, { directory }).container())).toEqual({
    b: 'b',
  });
  await removeTestImages({ directory });
  const used = treeOf({ 'notes.txt': 'mine' });
  await fails(removeTestImages({ directory: used }), 'INVALID_REPOSITORY', 'holds "notes.txt"');
  expect(filesIn(used)).toEqual({ 'notes.txt': 'mine' });
});

test('removeContainers takes a container that is still being made, as when a test under Jest has timed out', async () => {
  const directory = tempDir();
  const image = testImage({ archive: tempFile(tar(file('a'))) }, { directory });
  await Promise.all([image.container(), image.removeContainers()]);
  expect(await (await Repository.open(join(directory, 'store'))).containers.list()).toEqual([]);
  await removeTestImages({ directory });
});

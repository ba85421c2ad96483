import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { load, Repository } from 'overmount';
import { expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { newDisk } from '../../support/disk.js';
import { archive, dockerFiles, listStore, loadLayers } from '../../support/images.js';
import { checkedState } from '../../support/state.js';
import { fails, needs, run, tempFile } from '../../support/system.js';
import { describeEach, tagIf } from '../../support/tags.js';
import { file, tar } from '../../support/tar.js';

needs('mount');

const layer = (name, content = name) => tar(file(`${name}/file`, content));

describeEach(['ext4', 'xfs', 'tmpfs'], (type) => tagIf(type !== 'tmpfs', 'slow'))('on a full %s disk', (type) => {
  needs(...(type === 'tmpfs' ? [] : [`mkfs.${type}`]));

  test('a load fails cleanly, and rmi, rm and gc free space', async () => {
    const disk = newDisk(type);
    const repo = await Repository.open(join(disk.path, 'store'));
    const big = (name) => layer(name, randomBytes(2 ** 21));
    const cli = (...args) => command().attempt(['--root', repo.path, ...args]);
    await loadLayers(repo, [big('doomed'), layer('top')], ['doomed:1']);
    const container = await repo.containers.create(await loadLayers(repo, [layer('base')], ['base:1']), {
      name: 'work',
    });
    writeFileSync(join((await container.mount({ persistent: true })).path, 'big'), randomBytes(2 ** 21));
    await repo.createLayerFromAsset(big('unreferenced'));
    mkdirSync(join(repo.path, 'tmp/abandoned'));
    const source = tempFile(await archive(dockerFiles({ layers: [big('x'), big('y'), big('z')] })));
    const free = () => {
      run('sync', ['-f', disk.path]);
      return statfsSync(disk.path).bavail * statfsSync(disk.path).bsize;
    };

    for (const args of [['rmi', 'doomed:1'], ['rm', '-f', 'work'], ['gc']]) {
      disk.fill();
      const before = listStore(repo);
      expect((await fails(load(repo, source), 'SYSTEM', 'no space left')).systemCode).toBe('ENOSPC');
      expect(listStore(repo)).toEqual(before);
      expect(cli(...args)).toMatchObject({ status: 0, stderr: '' });
      await expect.poll(free, { timeout: 20_000 }).toBeGreaterThan(1.9e6);
      // Now there is room to begin, but not to finish.
      const freed = listStore(repo);
      expect(cli('load', '-i', source)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/^overmount: layer .*no space left[^\n]*\n$/),
      });
      expect(listStore(repo)).toEqual(freed);
    }
    expect((await checkedState(repo.path)).images).toHaveLength(1);
    expect(readdirSync(join(repo.path, 'layers'))).toHaveLength(1);
  });
});

// Small filesystems of a test's own, which may be filled or lose power.
import { closeSync, mkdirSync, openSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { run, tempDir } from './system.js';

const FORMATS = {
  ext4: { megabytes: 48, mkfs: ['mkfs.ext4', '-q', '-m0', '-b4096'] },
  btrfs: { megabytes: 1024, mkfs: ['mkfs.btrfs', '-q', '-K', '-msingle'] },
  xfs: { megabytes: 300, mkfs: ['mkfs.xfs', '-q'] },
};

/** The loop device clears itself when it is unmounted. */
export function newDisk(type) {
  const base = tempDir();
  const [image, path] = [join(base, 'image'), join(base, 'disk')];
  mkdirSync(path);
  const mount = () =>
    run('mount', type === 'tmpfs' ? ['-t', 'tmpfs', '-o', 'size=24m', 'tmpfs', path] : ['-o', 'loop', image, path]);
  if (type !== 'tmpfs') {
    const { megabytes, mkfs } = FORMATS[type];
    writeFileSync(image, '');
    truncateSync(image, megabytes * 2 ** 20);
    run(mkfs[0], [...mkfs.slice(1), image]);
  }
  mount();
  let fillers = 0;
  return {
    path,
    /** Drops whatever has not reached the disk, and mounts it again. */
    cutPower() {
      run('xfs_io', ['-x', '-c', 'shutdown', path]);
      run('umount', ['-R', path]);
      mount();
    },
    /** Takes every block that is left. */
    fill() {
      for (const size of [2 ** 20, 4096, 4096]) {
        run('sync', ['-f', path]);
        try {
          const fd = openSync(join(path, `filler-${fillers++}`), 'w');
          try {
            for (const block = Buffer.alloc(size, 1); ; ) writeSync(fd, block);
          } finally {
            closeSync(fd);
          }
        } catch (error) {
          if (error.code !== 'ENOSPC') throw error;
        }
      }
    },
  };
}

/** A directory like those of a Docker container that has no volume. */
export function onOverlayfs() {
  const base = tempDir();
  const [lower, upper, work, target] = ['lower', 'upper', 'work', 'target'].map((name) => join(base, name));
  for (const path of [lower, upper, work, target]) mkdirSync(path);
  run('mount', ['-t', 'overlay', '-o', `lowerdir=${lower},upperdir=${upper},workdir=${work}`, 'overlay', target]);
  return target;
}
